"""Runs services, the embedded NATS and the HTTP port in one process."""
