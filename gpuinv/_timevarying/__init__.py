"""The queues whose load changes over time."""
