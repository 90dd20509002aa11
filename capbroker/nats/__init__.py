"""The connection to NATS: contexts, logins, headers and reconnecting."""
