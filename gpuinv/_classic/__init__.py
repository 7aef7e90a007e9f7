"""The queues with a constant load: one module or package for each model."""
