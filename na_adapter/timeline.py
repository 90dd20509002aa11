"""How much of one resource is booked at each moment, exactly, for hundreds of thousands of bookings.

The steps are kept in order of time, in blocks. Each block knows its net change and its own peak, so a question
reads the steps of the two blocks at its ends and only the totals of those between.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import accumulate
from operator import add

_BLOCK = 256


class Timeline:
    def __init__(self) -> None:
        self._times: list[list[float]] = [[]]
        self._changes: list[list[int]] = [[]]
        # Block n begins at `_bounds[n - 1]`.
        self._bounds: list[float] = []
        self._totals = [0]
        self._peaks = [0]
        self._stale: set[int] = set()

    def add(self, start: float, end: float, amount: int) -> None:
        """Book an amount from `start` up to, but not at, `end`. A negative one takes a booking back."""
        if amount and start < end:
            self.step(start, amount)
            self.step(end, -amount)

    def peak(self, start: float, end: float) -> int:
        """The most that is booked at `start` or at any later moment before `end`."""
        first = bisect_right(self._bounds, start)
        last = max(first, bisect_left(self._bounds, end))
        times, changes = self._times[first], self._changes[first]
        at = bisect_right(times, start)
        level = sum(self._totals[:first]) + sum(changes[:at])
        peak = max(accumulate(changes[at : bisect_left(times, end)], initial=level))
        if last == first:
            return peak
        for block in self._stale:
            self._peaks[block] = max(accumulate(self._changes[block], initial=0))
        self._stale.clear()
        levels = list(accumulate(self._totals[first + 1 : last], initial=level + sum(changes[at:])))
        between = max(map(add, levels, self._peaks[first + 1 : last]), default=0)
        ending = self._changes[last][: bisect_left(self._times[last], end)]
        return max(peak, between, *accumulate(ending, initial=levels[-1]))

    def steps(self) -> Iterator[tuple[float, int]]:
        """Each moment at which the amount changes, with the amount from then on."""
        level = 0
        for times, changes in zip(self._times, self._changes, strict=True):
            for time, change in zip(times, changes, strict=True):
                level += change
                yield time, level

    def landmarks(self) -> list[float]:
        """Every moment of change while they are few, and an even sample of them once they are many."""
        return [time for times in self._times for time in times] if len(self._times) < 32 else self._bounds

    def step(self, time: float, change: int) -> None:
        """Change the amount from that time on."""
        block = bisect_right(self._bounds, time)
        times, changes = self._times[block], self._changes[block]
        at = bisect_left(times, time)
        if at == len(times) or times[at] != time:
            times.insert(at, time)
            changes.insert(at, change)
        elif changes[at] + change:
            changes[at] += change
        else:
            del times[at], changes[at]
        self._totals[block] += change
        self._stale.add(block)
        if len(times) > _BLOCK:
            self._split(block)
        elif not times and self._bounds:
            self._drop(block)

    def _split(self, block: int) -> None:
        times, changes, half = self._times[block], self._changes[block], _BLOCK // 2
        self._times[block : block + 1] = times[:half], times[half:]
        self._changes[block : block + 1] = changes[:half], changes[half:]
        self._totals[block : block + 1] = sum(changes[:half]), sum(changes[half:])
        self._bounds.insert(block, times[half])
        self._peaks.insert(block, 0)
        self._stale = {each + (each > block) for each in self._stale} | {block + 1}

    def _drop(self, block: int) -> None:
        del self._times[block], self._changes[block], self._totals[block], self._peaks[block]
        del self._bounds[max(0, block - 1)]
        self._stale = {each - (each > block) for each in self._stale if each != block}
