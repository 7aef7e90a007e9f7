"""The queues: one module or package for each model."""
