"""Many scenarios that differ in their rates alone: the host plans once, and a kernel does all."""
