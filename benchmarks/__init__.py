"""`make bench`: the shipped stack beside its peers, at scale, and under stress."""
