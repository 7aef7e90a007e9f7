"""The named laws, and whatever else a user may pass as one."""
