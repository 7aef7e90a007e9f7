"""The M/G/1 queue whose arrival rate, service law and speed change over time."""
