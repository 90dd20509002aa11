"""What is booked against capacity, over time. The ledger knows the future; the past is sampled, in memory alone."""

import asyncio
import math
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

from capbroker_runtime import clock
from capbroker_schemas.fields import moment
from capbroker_schemas.usage import Level, Usage, UsageQuery
from na_adapter.rules.capacity import UNIT
from na_adapter.rules.ledger import Ledger

# A sample is kept only where something has changed, so these hold an hour at the least.
_SAMPLE_S, _SAMPLES = 1.0, 3600
# An answer's size and cost depend on this, and not on the number of bookings.
_SLICES = 180


class _Stretch(NamedTuple):
    start: float
    end: float
    booked: int
    capacity: int


class UsageMeter:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._samples: dict[str, deque[tuple[float, int, int]]] = {
            resource: deque(maxlen=_SAMPLES) for resource in ledger.booked
        }

    def levels(self, now: float) -> dict[str, tuple[int, int]]:
        """For each resource, what is booked now, and the capacity."""
        ledger = self._ledger
        return {name: (booked.level(now), ledger.capacity.at(name, now)) for name, booked in ledger.booked.items()}

    async def keep_sampling(self) -> None:
        while True:
            self.sample(clock.now())
            await asyncio.sleep(_SAMPLE_S)

    def sample(self, now: float) -> None:
        for resource, level in self.levels(now).items():
            samples = self._samples[resource]
            while samples and samples[-1][0] >= now:  # The clock was set back.
                samples.pop()
            if not samples or samples[-1][1:] != level:
                samples.append((now, *level))

    def answer(self, query: UsageQuery, now: float) -> Usage:
        slice_s = max((query.past_s + query.ahead_s) / _SLICES, 0.001)
        resources = {}
        for resource in self._samples:
            past = self._past(resource, now - query.past_s, now, slice_s)
            resources[resource] = _levels([*past, *self._ahead(resource, now, now + query.ahead_s, slice_s)])
        return Usage(at=moment(now), resources=resources)

    def _past(self, resource: str, start: float, now: float, slice_s: float) -> Iterator[_Stretch]:
        """Of the samples that begin in one slice, the fullest stands for those that also end in it."""
        stretches = (
            _Stretch(max(since, start), min(until, now), booked, capacity)
            for (since, booked, capacity), (until, _, _) in pairwise([*self._samples[resource], (now, 0, 0)])
            if max(since, start) < min(until, now)
        )
        for _, group in groupby(stretches, lambda each: (each.start // slice_s, each.end // slice_s)):
            within = list(group)
            fullest = max(within, key=lambda each: each.booked - each.capacity)
            yield fullest._replace(start=within[0].start, end=within[-1].end)

    def _ahead(self, resource: str, now: float, end: float, slice_s: float) -> Iterator[_Stretch]:
        """Slices lie on fixed times, or a chart would flicker. A change of capacity begins one of its own."""
        booked = self._ledger.booked[resource]
        for since, until, capacity in self._ledger.capacity.over(resource, now, end):
            cuts = (index * slice_s for index in range(math.floor(since / slice_s) + 1, math.ceil(until / slice_s)))
            for start, stop in pairwise([since, *cuts, until]):
                yield _Stretch(start, stop, booked.peak(start, stop), capacity)


def _levels(stretches: Iterable[_Stretch]) -> list[Level]:
    levels = []
    for (booked, capacity), group in groupby(stretches, lambda each: (each.booked, each.capacity)):
        same = list(group)
        start, end = moment(same[0].start), moment(same[-1].end)
        levels.append(Level(start=start, end=end, booked=booked / UNIT, capacity=capacity / UNIT))
    return levels
