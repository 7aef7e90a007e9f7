"""What can be asked of the queue, a module for each. All are read from the workload."""
