"""What the network says that it can carry: an operator's catalogue, and an NWDAF's forecasts."""
