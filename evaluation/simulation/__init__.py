"""The shipped Broker, adapter and client, on virtual time and under seeded faults.

Only what lies beneath them is simulated: the clock, the disk, NATS and the 5G network.
"""
