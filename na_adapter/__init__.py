"""The Network Agent: books capacity over time, publishes envelopes, and drives a network."""
