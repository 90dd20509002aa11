"""What the network says that it can carry: an operator's catalogue, an NWDAF's forecasts, and measured capacity."""
