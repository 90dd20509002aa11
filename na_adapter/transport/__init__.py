"""HTTP to and from a real network. Where every domain is simulated, only `settings` and `callbacks` are imported."""
