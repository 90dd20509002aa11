"""What the Broker knows and says, as plain data. No I/O and no clock."""
