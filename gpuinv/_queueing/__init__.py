"""Facts and formulas that several queues share, and the replay of a log."""
