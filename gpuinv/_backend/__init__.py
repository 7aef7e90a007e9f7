"""Arrays and devices: where work runs, how data moves, and the fused kernels."""
