"""From a schedule and its start to the lines and resolutions that it needs, on the host."""
