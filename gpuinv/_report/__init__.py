"""The planner's report: its numbers, its doubts about a log, and its text, tables and pictures."""
