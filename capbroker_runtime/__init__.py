"""What the Broker and the adapter both stand on. Nothing here is public.

service.py, ownership.py, term.py  a service's start and stop, and the terms for which it owns its work
health.py, clock.py  whether a service can work, and the time that it goes by
bus/        JetStream: streams, reading them, and the outbox
store/      SQLite and PostgreSQL, and leases
telemetry/  logs, metrics and traces
"""
