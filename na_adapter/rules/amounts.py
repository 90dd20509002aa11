"""Amounts of several resources in one integer, so that a single addition or comparison covers them all.

Each resource has a field of 64 bits. A `room` has a guard bit set at the top of each field. Taking more than a field
holds borrows that bit, so what was taken has fitted exactly if every guard bit is still set.
"""

from collections.abc import Iterable, Sequence

FIELD_BITS = 64
# Far above any amount, and above any sum of amounts that a domain admits.
_GUARD = 1 << (FIELD_BITS - 1)


def packed(amounts: Iterable[int]) -> int:
    return sum(amount << (FIELD_BITS * index) for index, amount in enumerate(amounts))


class Fields:
    """The arithmetic for a given number of resources."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.guards = packed([_GUARD] * count)

    def fits(self, need: int, within: int) -> bool:
        return (self.guards + within - need) & self.guards == self.guards

    def excess(self, need: int, within: int) -> int:
        """For each resource, by how much `need` is the greater."""
        difference = self.guards + need - within
        greater = (difference & self.guards) >> (FIELD_BITS - 1)
        return difference & greater * (_GUARD - 1)

    def amounts(self, value: int) -> Sequence[int]:
        return [value >> (FIELD_BITS * index) & (_GUARD - 1) for index in range(self.count)]
