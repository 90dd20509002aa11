"""How much of one resource is booked at each moment, exactly, for hundreds of thousands of bookings.

The steps are the leaves of a B-tree in order of time. Each node knows the net change of its children, and the range
of levels within itself, so a question reads only the nodes at its two ends. Changes wait beside the tree until a
question needs them: while a domain is far from full, a short booking comes and goes without ever entering it.
"""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate
from math import inf
from operator import add

_BLOCK = 64
# Nearly all steps are of the same few sizes, and each copy of a number takes 32 bytes.
_shared = lru_cache(maxsize=1024)(int)


class Timeline:
    def __init__(self) -> None:
        self._root = _Node(array("d"), [], [])
        self._waiting: dict[float, int] = {}
        # No moment has more than this booked. It is made exact when the changes enter the tree.
        self.ceiling = 0

    def add(self, start: float, end: float, amount: int) -> None:
        """Book an amount from `start` up to, but not at, `end`. A negative one takes a booking back."""
        if start >= end:
            return
        waiting = self._waiting
        if change := waiting.pop(start, 0) + amount:
            waiting[start] = change
        if change := waiting.pop(end, 0) - amount:
            waiting[end] = change
        if amount > 0:
            self.ceiling += amount

    def peak(self, start: float, end: float) -> int:
        """The most that is booked at `start` or at any later moment before `end`."""
        return self._settled().peak(start, end)

    def level(self, moment: float) -> int:
        node, level = self._settled(), 0
        while node.children:
            at = bisect_right(node.times, moment, 1) - 1
            node, level = node.children[at], level + sum(node.changes[:at])
        return level + sum(node.changes[: bisect_right(node.times, moment)])

    def first_above(self, limit: int, start: float, end: float) -> float | None:
        return next(self.edges(limit, start, end), None)

    def edges(self, limit: int, start: float, end: float) -> Iterator[float]:
        """In turn, where a stretch with more than `limit` begins and where it ends, but for an end at `end`."""
        if self.ceiling <= limit:
            return
        if self.level(start) > limit:
            yield start
        yield from self._root.crossings(limit, start, end)

    def landmarks(self, start: float, end: float, enough: float) -> list[float]:
        """Every moment of change in a time while they are few. Of many, an even sample and the last."""
        nodes = [self._settled()]
        while True:
            times = [time for node in nodes for time in node.times if start < time < end]
            nodes = [child for node in nodes for child in node.children[slice(*node.covering(start, end))]]
            if not nodes:
                return times
            if len(times) >= enough:
                last = nodes[-1]
                while last.children:
                    last = last.children[last.covering(start, end)[1] - 1]
                return times + [time for time in last.times if time < end][-1:]

    def first_changes(self, after: float) -> Iterator[float]:
        """Every moment of change from then on, in order."""
        return self._settled().times_after(after)

    def steps(self) -> Iterator[tuple[float, int]]:
        """Each moment at which the amount changes, with the amount from then on."""
        return ((time, self.level(time)) for time in self.landmarks(-inf, inf, inf))

    def _settled(self) -> "_Node":
        if self._waiting:
            waiting, self._waiting = self._waiting, {}
            times = sorted(waiting)
            changes = list(map(_shared, map(waiting.__getitem__, times)))
            if self._root.times:
                self._root.take(times, changes)
            else:
                self._root = _Node(array("d", times), changes, [])
            self._rebalance()
        self.ceiling = self._root.range()[1]
        return self._root

    def _rebalance(self) -> None:
        while len(self._root.times) > _BLOCK:
            self._root = _Node.above(self._root.split())
        while len(self._root.children) == 1:
            self._root = self._root.children[0]


class _Node:
    """A leaf has the steps themselves. Any other node has, for each child, where it begins and its net change.

    Levels are counted from the node's own beginning.
    """

    __slots__ = ("_peaks", "_range", "changes", "children", "times")

    def __init__(self, times: "array[float]", changes: list[int], children: list["_Node"]) -> None:
        self.times, self.changes, self.children = times, changes, children
        self._range: tuple[int, int] | None = None
        # The highest level in each child. It is up to date whenever the range is.
        self._peaks: list[int] = []

    @classmethod
    def above(cls, children: list["_Node"]) -> "_Node":
        return cls(array("d", [each.times[0] for each in children]), [sum(each.changes) for each in children], children)

    def range(self) -> tuple[int, int]:
        """The lowest level and the highest."""
        if self._range is None:
            levels = list(accumulate(self.changes, initial=0))
            if self.children:
                lows, highs = zip(*[each._range or each.range() for each in self.children], strict=True)
                self._peaks = list(map(add, levels, highs))
                self._range = min(map(add, levels, lows)), max(self._peaks)
            else:
                self._range = min(levels), max(levels)
        return self._range

    def covering(self, start: float, end: float) -> tuple[int, int]:
        """The slice of the children that a time touches. It has at least one."""
        first = bisect_right(self.times, start, 1) - 1
        return first, bisect_left(self.times, end, first + 1)

    def peak(self, start: float, end: float) -> int:
        if not self.children:
            first, stop = bisect_right(self.times, start), bisect_left(self.times, end)
            return max(accumulate(self.changes[first:stop], initial=sum(self.changes[:first])))
        first, stop = self.covering(start, end)
        self.range()
        # Only the children at the two ends are covered in part, and only they need a closer look.
        highest = max(self._peaks[first + 1 : stop - 1], default=-inf)
        for at in {first, stop - 1}:
            if self._peaks[at] > highest:
                highest = max(highest, sum(self.changes[:at]) + self.children[at].peak(start, end))
        return int(highest)

    def crossings(self, limit: int, start: float, end: float) -> Iterator[float]:
        """The steps between `start` and `end` that take the level above `limit`, or back."""
        low, high = self.range()
        if not low <= limit < high:
            return
        first, stop = (
            self.covering(start, end)
            if self.children
            else (bisect_right(self.times, start), bisect_left(self.times, end))
        )
        room = limit - sum(self.changes[:first])
        for at in range(first, stop):
            before, room = room, room - self.changes[at]
            if self.children:
                yield from self.children[at].crossings(before, start, end)
            elif (before < 0) != (room < 0):
                yield self.times[at]

    def times_after(self, after: float) -> Iterator[float]:
        if not self.children:
            yield from self.times[bisect_right(self.times, after) :]
        for child in self.children[bisect_right(self.times, after, 1) - 1 :]:
            yield from child.times_after(after)

    def take(self, new_times: list[float], new_changes: list[int]) -> None:
        """Change the level from each of those times on. They are in order."""
        times, changes, children, self._range = self.times, self.changes, self.children, None
        if not children:
            for time, change in zip(new_times, new_changes, strict=True):
                at = bisect_left(times, time)
                if at == len(times) or times[at] != time:
                    times.insert(at, time)
                    changes.insert(at, change)
                elif changes[at] + change:
                    changes[at] += change
                else:
                    del times[at], changes[at]
            return
        stop = len(new_times)
        while stop:  # From the last child to the first, so that one that splits or goes moves none that is to come.
            at = bisect_right(times, new_times[stop - 1], 1) - 1
            first = bisect_left(new_times, times[at], 0, stop) if at else 0
            child, own = children[at], new_changes[first:stop]
            child.take(new_times[first:stop], own)
            changes[at] += sum(own)
            stop = first
            if not child.times:
                del times[at], changes[at], children[at]
            elif len(child.times) > _BLOCK:
                parts = _Node.above(child.split())
                times[at + 1 : at + 1] = parts.times[1:]
                changes[at : at + 1], children[at : at + 1] = parts.changes, parts.children

    def split(self) -> list["_Node"]:
        parts = (slice(at, at + _BLOCK // 2 + 1) for at in range(0, len(self.times), _BLOCK // 2 + 1))
        return [_Node(self.times[part], self.changes[part], self.children[part]) for part in parts]
