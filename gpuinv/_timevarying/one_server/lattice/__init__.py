"""The exact workload when all service times are multiples of one step."""
