"""The G/G/1 queue."""
