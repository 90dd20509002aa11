"""Simulated Industrial Agents. They use the Broker as any program does, through the client."""
