"""The single writer of a partition, and all that feeds it: the log, the clock, envelopes and repairs."""
