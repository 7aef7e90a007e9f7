"""The states of each attempt, and their comparison."""
