"""One reader for schedules and logs, from files and from frames."""
