"""Answers that are computed without any transform, to judge gpuinv by."""
