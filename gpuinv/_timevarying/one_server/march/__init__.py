"""The march: the workload's transform, carried through the intervals on one line of nodes."""
