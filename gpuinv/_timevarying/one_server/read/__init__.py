"""The workload's tails, integrals and moments, from the states."""
