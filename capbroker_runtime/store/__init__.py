"""A service's durable store, on SQLite or PostgreSQL."""
