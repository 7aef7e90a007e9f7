"""Files and people: the schedule reader, the command line, pictures and diagnostics."""
