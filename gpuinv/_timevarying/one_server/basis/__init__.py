"""A few vectors that span the states of a batch, and the steps in their coordinates."""
