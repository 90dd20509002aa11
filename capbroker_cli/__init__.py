"""The `capbroker` command, and the embedded stack behind `up` and `demo`."""
