"""The planner's search: a mode for each phase, and a start, such that every phase begins at a time that suits it.

It works on sets of times, since the start is free. Going backwards, it finds for each phase the times from which
the rest can still be finished. Going forwards, each phase takes its best mode that leads into such a time.

Those sets can multiply with each phase, as the problem contains subset sum. So a set of too many stretches has its
narrowest gaps closed. It then holds some times that lead nowhere, and the forward pass backs out of those. If that
happens too often, the search begins again with finer sets. No time that leads somewhere is ever left out, so the
answer is exact either way.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal

# A set of whole-numbered times, as the edges of its stretches. [2, 5, 8, 9] holds 2, 3, 4 and 8.
Times = list[int]

# How many stretches a set may have, in each round.
ROUNDS = (128, 1024, 8192, 32_768)
# Stretches times modes. This keeps a round to seconds, and a long workflow from filling the memory.
_MAX_WORK = 7_000_000


class Mode(NamedTuple):
    duration: int
    # When the phase may begin in this mode, as far as the phase itself is concerned.
    starts: Times


class Found(NamedTuple):
    start: int
    # For each phase, the index of its mode.
    choices: list[int]


def search(phases: Sequence[Sequence[Mode]], starts: Times, *, soonest: bool = False) -> Found | None:
    """The lowest choices, earlier phases first, at their first start. With `soonest` the start is settled first."""
    modes = sum(map(len, phases))
    for most in (each for each in ROUNDS if each * modes <= _MAX_WORK):
        with suppress(_TooCoarse):
            attempt = _Round(phases, starts, most)
            return attempt.soonest() if soonest else attempt.best(attempt.starts)
    message = "phases: too many combinations of modes almost fit; allow a later start, or round the durations"
    raise Refusal(Code.TOO_LARGE, message)


class _TooCoarse(Exception):
    pass


class _Round:
    def __init__(self, phases: Sequence[Sequence[Mode]], starts: Times, most: int) -> None:
        self._phases = phases
        # As much work as the backward pass may take.
        self._dead_ends_left = most * len(phases) // 16
        self._viable = _look_back(phases, starts, most)
        self.starts = _common(starts, self._viable[0])

    def best(self, times: Times, index: int = 0) -> Found | None:
        """The best way on for the phase `index`, if it begins at one of these times."""
        if not times or index == len(self._phases):
            return Found(times[0], []) if times else None
        for choice, (duration, starts) in enumerate(self._phases[index]):
            ends = _common(_moved(_common(times, starts), duration), self._viable[index + 1])
            if rest := self.best(ends, index + 1):
                return Found(rest.start - duration, [choice, *rest.choices])
        self._dead_ends_left -= 1
        if self._dead_ends_left < -1:
            raise _TooCoarse
        return None

    def soonest(self) -> Found | None:
        if not self.starts:
            return None
        first = self.starts[0]
        if found := self.best([first, first + 1]):
            return found
        found = self.best(self.starts)
        while found and first + 1 < found.start:  # Nothing can begin up to `first`.
            middle = (first + found.start) // 2
            if earlier := self.best(_common(self.starts, [first + 1, middle + 1])):
                found = earlier
            else:
                first = middle
        return found


def _look_back(phases: Sequence[Sequence[Mode]], starts: Times, most: int) -> list[Times]:
    """For each phase, and for the end, a set that holds every time that is within reach and leads to the end."""
    reach = [[starts[0], starts[-1]]]
    for modes in phases:
        durations = [mode.duration for mode in modes]
        reach.append([reach[-1][0] + min(durations), reach[-1][1] + max(durations)])
    viable = [reach.pop()]
    for modes in reversed(phases):
        ways = (_common(_moved(viable[-1], -duration), suitable) for duration, suitable in modes)
        viable.append(_coarsened(_common(_union(ways), reach.pop()), most))
    return viable[::-1]


def stretches(times: Times) -> Iterator[tuple[int, int]]:
    return zip(times[::2], times[1::2], strict=True)


def _moved(times: Times, by: int) -> Times:
    return [edge + by for edge in times]


def _common(one: Times, other: Times) -> Times:
    short, long = (one, other) if len(one) < len(other) else (other, one)
    edges = []
    for start, end in stretches(short):
        first, last = bisect_right(long, start), bisect_left(long, end)
        if first % 2:
            edges.append(start)
        edges += long[first:last]
        if last % 2:
            edges.append(end)
    return edges


def _union(sets: Iterable[Times]) -> Times:
    edges = [edge for times in sets for edge in times]
    starts, ends = sorted(edges[::2]), sorted(edges[1::2])
    gaps = [edge for gap in zip(ends, starts[1:], strict=False) if gap[0] < gap[1] for edge in gap]
    return starts[:1] + gaps + ends[-1:]


def _coarsened(times: Times, most: int) -> Times:
    if len(times) <= 2 * most:
        return times
    widest = sorted(stretches(times[1:-1]), key=lambda gap: gap[0] - gap[1])[: most - 1]
    return [times[0], *sorted(edge for gap in widest for edge in gap), times[-1]]
