"""A service's side of NATS JetStream."""
