"""The M/G/1 queue with a constant arrival rate."""
