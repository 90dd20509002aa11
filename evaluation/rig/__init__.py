"""Starts the servers, services and agents that a measurement needs."""
