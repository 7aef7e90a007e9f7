"""The workload of the M/G/1 queue whose arrival rate and service law change over time."""
