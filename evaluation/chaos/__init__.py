"""The shipped Broker, adapter and nats-server as real processes, under load and seeded faults. Needs Linux."""
