"""Commitments against asking for QoS phase by phase, in one cell, on the shipped rules and a virtual clock."""
