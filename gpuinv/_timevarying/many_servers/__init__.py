"""The queue with many exponential servers, whose number and load change over time."""
