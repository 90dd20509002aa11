"""How far a service has read a stream. It is stored with what the reading changed."""

from typing import NamedTuple


class Position(NamedTuple):
    """A message's place in its stream. The time tells it from another that has its number after a wipe."""

    sequence: int
    time_ns: int

    def covers(self, other: "Position") -> bool:
        """Numbers start anew after a wipe, and time can step back with a new leader. Never do both."""
        return other.sequence <= self.sequence and other.time_ns <= self.time_ns
