"""Random models, each held against an oracle that uses no transform."""
