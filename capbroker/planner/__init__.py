"""The planner, with no I/O. Start at `planning.py`, which puts a demand and its envelopes to the search."""
