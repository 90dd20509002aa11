"""The forecast: who would be short of room where promises pass the capacity. It warns, and takes nothing away.

It is the allotment, asked about all such moments at once. Each moment counts as a set of resources of its own, which
a phase needs if it lasts over that moment. With very many moments it takes a sample.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import accumulate
from math import ceil
from typing import NamedTuple

from na_adapter.rules.allotment import Demand, allot
from na_adapter.rules.amounts import FIELD_BITS, Fields, packed
from na_adapter.rules.booking import Booking, Stage
from na_adapter.rules.capacity import FOREVER
from na_adapter.rules.flows import Flow
from na_adapter.rules.ledger import Ledger

# The cost is about the phases times the moments. In a crowd, load changes smoothly, so few moments tell enough.
_MOMENTS, _MAX_COST = (16, 128), 50_000
# It may cost this many times more, so that each phase of a long schedule gets a moment.
_FOR_LONG_SCHEDULES = 8


class Shortage(NamedTuple):
    """From `since` on, the stage would have only the profile `left`, or none."""

    booking: Booking
    stage: Stage
    since: float
    left: str | None
    resource: str


class Overbooking:
    def __init__(self, ledger: Ledger, now: float, until: float = FOREVER) -> None:
        self.stretches = ledger.overbooked(now, until)
        self._edges = [edge for stretch in self.stretches for edge in stretch]

    def covers(self, time: float) -> bool:
        return bool(bisect_right(self._edges, time) % 2)

    def touches(self, start: float, end: float) -> bool:
        at = bisect_right(self._edges, start)
        return bool(at % 2) or (at < len(self._edges) and self._edges[at] < end)


def forecast(
    ledger: Ledger, overbooking: Overbooking, bookings: Iterable[Booking], running: Mapping[str, Flow]
) -> list[Shortage]:
    """A booking's shortages are in the order of its phases."""
    if not overbooking.stretches:
        return []
    touches = overbooking.touches
    involved = [(each, stage) for each in bookings for stage in each.schedule if touches(stage.start, stage.end)]
    affordable = _MAX_COST // (len(involved) or 1)
    longest = max((len(each.schedule) for each, _ in involved), default=0)
    limit = max(_MOMENTS[0], min(affordable, _MOMENTS[1]), min(2 * longest, _FOR_LONG_SCHEDULES * affordable))
    moments = _moments(ledger, overbooking, (stage.start for _, stage in involved), limit)
    resources = list(ledger.booked)
    width = FIELD_BITS * len(resources)

    # For each moment, a 1 in the first field of every moment before it.
    before = list(accumulate((1 << width * at for at in range(len(moments))), initial=0))

    @cache
    def need(profile: str, first: int, stop: int) -> int:
        """The profile's need at each of those moments."""
        return ledger.packed_need(profile) * (before[stop] - before[first])

    @cache
    def lower_modes(declared: tuple[str, ...], best: str, first: int, stop: int) -> tuple[list[str], tuple[int, ...]]:
        modes = [each for each in declared[declared.index(best) :] if each in ledger.profiles]
        return modes, tuple([need(each, first, stop) for each in modes])

    entries, demands = [], []
    for booking, stage in involved:
        first, stop = bisect_left(moments, stage.start), bisect_left(moments, stage.end)
        flow = running.get(booking.commitment_id) if stage is booking.schedule[0] else None
        allotted = flow.allotted if flow and flow.stage is stage else None
        best = stage.lower(stage.booked, allotted) if allotted else stage.booked
        modes, needs = lower_modes(tuple(stage.modes), best, first, stop)
        if first < stop and modes:
            since, until = stage.on_time
            is_on_time = since <= moments[first] and moments[stop - 1] < until
            # One that has not started comes after all that have.
            order = booking.started_at if booking.started else moments[0] + booking.booked_at
            demands.append(Demand(needs, 0, booking.priority, is_on_time, order, 0 if allotted else None))
            entries.append((booking, stage, modes))

    fields = Fields(len(resources) * len(moments))
    capacity = packed(ledger.capacity.at(resource, moment) for moment in moments for resource in resources)
    given = allot(demands, capacity, fields)
    spare = capacity - sum(demand.needs[mode] for demand, mode in zip(demands, given, strict=True) if mode is not None)
    # What lower priorities were left with is no reason for a higher one's shortage.
    room: dict[int, int] = {}
    for demand, mode in sorted(zip(demands, given, strict=True), key=lambda each: each[0].priority):
        room.setdefault(demand.priority, spare)
        spare += 0 if mode is None else demand.needs[mode]
    shortages = []
    for (booking, stage, modes), demand, mode in zip(entries, demands, given, strict=True):
        has = room[demand.priority] + (demand.needs[mode] if mode else 0)
        if mode != 0 and (lack := fields.excess(demand.needs[0], has)):
            at, resource = divmod(((lack & -lack).bit_length() - 1) // FIELD_BITS, len(resources))
            shortages.append(Shortage(booking, stage, moments[at], modes[mode] if mode else None, resources[resource]))
    return shortages


def _moments(ledger: Ledger, overbooking: Overbooking, starts: Iterable[float], limit: int) -> list[float]:
    """Room only gets scarcer where an overbooking begins, where the capacity changes, or where a phase starts."""
    now, is_within = overbooking.stretches[0][0], overbooking.covers
    first = {*(since for since, _ in overbooking.stretches), *filter(is_within, ledger.capacity.moments(now))}
    moments = _sample(sorted(first), limit // 2)
    others = sorted({each for each in starts if is_within(each)} - first)
    return sorted([*moments, *_sample(others, limit - len(moments))])


def _sample(times: Sequence[float], limit: int) -> Sequence[float]:
    return times[:: ceil(len(times) / limit) or 1]
