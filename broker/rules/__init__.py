"""The decisions: a record and an input go in, and a record and its effects come out. No I/O and no clock."""
