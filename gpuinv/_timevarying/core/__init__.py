"""What the queues with a schedule share: intervals, scenarios, windows and pooling."""
