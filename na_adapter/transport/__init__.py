"""HTTP to and from a real network. Only `settings` is imported where every domain is simulated."""
