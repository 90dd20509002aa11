"""The Network Agent's decisions. No I/O and no clock."""
