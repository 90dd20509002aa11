"""Stateful servers that behave as the real ones are known to, faults included."""
