"""What a change of capacity would do, worked out beside the real books."""

from collections.abc import Iterator
from copy import copy
from itertools import pairwise
from math import ceil
from typing import NamedTuple

from msgspec.structs import replace

from capbroker_schemas.capacity import Affected, Preview
from capbroker_schemas.fields import moment
from na_adapter.rules.allotment import Demand, allot
from na_adapter.rules.booking import Booking, Stage
from na_adapter.rules.bookings import Bookings
from na_adapter.rules.capacity import FOREVER, Capacity
from na_adapter.rules.flows import Flow, Flows
from na_adapter.rules.forecast import Overbooking, forecast
from na_adapter.rules.ledger import Ledger

# With the longest names, these fill about the largest page that NATS carries.
_MAX_LISTED = 1000
# A phase that overruns or stands still has no known end. It is taken to last this much longer.
_OPEN_END_S = 3600.0
# The allotment is tried at so many moments, or at fewer where the moments times the phases would pass the cost.
_MOMENTS, _MAX_COST = 16, 20_000
# With more bookings than this, the time ahead is looked at in slices, so that the adapter can serve others in between.
_BOOKINGS_A_STEP = 20_000


class _Hit(NamedTuple):
    commitment_id: str
    stage: Stage
    since: float
    left: str | None


class _Claimant(NamedTuple):
    """A phase with its time, and with the profiles that its demand stands for."""

    booking: Booking
    stage: Stage
    end: float
    modes: tuple[str, ...]
    demand: Demand


class Trial:
    """Run through `steps`, and then take the `answer`. Each step stands alone, so the books may move on in between."""

    def __init__(self, ledger: Ledger, capacity: Capacity, bookings: Bookings, flows: Flows, now: float) -> None:
        # The copies share the promises, which are only read.
        self._real, self._tried = copy(ledger), copy(ledger)
        self._tried.capacity = capacity
        self._bookings, self._flows, self._now = bookings, flows, now
        self._hits = list(_in_force(capacity, flows, now))

    def steps(self) -> Iterator[None]:
        real, tried, bookings, flows, now = self._real, self._tried, self._bookings, self._flows, self._now
        if stretches := tried.overbooked(now):
            start, end, count = stretches[0][0], stretches[-1][1], ceil(len(bookings) / _BOOKINGS_A_STEP)
            cuts = (start + (end - start) * index / count for index in range(1, count))
            for since, until in pairwise([now, *cuts, FOREVER]):
                yield
                self._hits += _promises(real, tried, Overbooking(tried, since, until), bookings, flows, now)
        yield
        self._hits += _beyond_promises(real, tried.capacity, bookings, flows, now)
        yield

    def answer(self) -> Preview:
        """Each commitment's first phase that is hit, from the first such moment, with the least that it is left."""
        found: dict[str, _Hit] = {}
        for hit in sorted(self._hits, key=lambda each: each.since):
            first = found.setdefault(hit.commitment_id, hit)
            if first is not hit and first.stage.phase == hit.stage.phase and first.left:
                found[hit.commitment_id] = first._replace(left=hit.left and hit.stage.lower(first.left, hit.left))

        soonest = sorted(found.values(), key=lambda each: (each.since, each.commitment_id))[:_MAX_LISTED]
        affected = [
            Affected(commitment_id=commitment_id, phase=stage.phase, from_=moment(since), profile=left)
            for commitment_id, stage, since, left in soonest
        ]
        return Preview(affected=affected, total=len(found))


def _in_force(capacity: Capacity, flows: Flows, now: float) -> Iterator[_Hit]:
    for flow, mode in zip(*flows.under(capacity, now), strict=True):
        if flow.demand.has is not None and (mode is None or mode > flow.demand.has):
            yield _Hit(flow.booking.commitment_id, flow.stage, now, None if mode is None else flow.modes[mode])


def _promises(
    ledger: Ledger, trial: Ledger, overbooking: Overbooking, bookings: Bookings, flows: Flows, now: float
) -> Iterator[_Hit]:
    involved = bookings.touching(overbooking.touches)
    for booking, stage, since, left, resource in forecast(trial, overbooking, involved, flows.running):
        # What is in force now is the allotment's to say.
        is_ahead = since > now or not booking.started or stage is not booking.schedule[0]
        if is_ahead and trial.capacity.at(resource, since) < ledger.capacity.at(resource, since):
            yield _Hit(booking.commitment_id, stage, since, left)


def _beyond_promises(
    ledger: Ledger, capacity: Capacity, bookings: Bookings, flows: Flows, now: float
) -> Iterator[_Hit]:
    """The ledger knows neither loans nor how long an overrun will last, so the allotment is asked with both."""
    unbooked = [each for each in flows.running.values() if _has_loan(each) or _is_open_ended(each)]
    drops = _drops(ledger.capacity, capacity, now, max((_end_of(each, now) for each in unbooked), default=now))
    if not drops:
        return

    def touches(start: float, end: float) -> bool:
        return start < drops[-1][1] and drops[0][0] < end

    claimants = [
        each
        for booking in bookings.touching(touches)
        for each in _claimants(ledger, booking, flows.running.get(booking.commitment_id), now)
        if touches(each.stage.start, each.end)
    ]
    starts = {each.stage.start for each in claimants}
    moments = sorted({at for since, until in drops for at in (since, *starts) if since <= at < until and at > now})
    affordable = min(_MOMENTS, max(1, _MAX_COST // (len(claimants) or 1)))
    for at in moments[:: ceil(len(moments) / affordable) or 1]:
        present = [each for each in claimants if each.stage.start <= at < each.end]
        demands = [_as_of(each, at) for each in present]
        before = allot(demands, ledger.capacity.packed_least(at, at), ledger.fields)
        demands = [replace(demand, has=mode) for demand, mode in zip(demands, before, strict=True)]
        after = allot(demands, capacity.packed_least(at, at), ledger.fields)
        for each, had, mode in zip(present, before, after, strict=True):
            if had is not None and (mode is None or mode > max(had, each.demand.has or 0)):
                yield _Hit(each.booking.commitment_id, each.stage, at, None if mode is None else each.modes[mode])


def _drops(real: Capacity, tried: Capacity, now: float, until: float) -> list[tuple[float, float]]:
    """The stretches of constant capacity in which the change leaves less of something."""
    edges = sorted({now, *real.moments(now), *tried.moments(now), FOREVER})
    return [
        (start, min(end, until))
        for start, end in pairwise(edges)
        if start < until and any(tried.at(each, start) < real.at(each, start) for each in real.configured)
    ]


def _claimants(ledger: Ledger, booking: Booking, flow: Flow | None, now: float) -> Iterator[_Claimant]:
    for stage in booking.schedule:
        if flow and flow.stage is stage:
            if flow.modes:
                yield _Claimant(booking, stage, _end_of(flow, now), flow.modes, flow.demand)
            if _is_open_ended(flow):
                return
        elif modes := tuple(each for each in stage.down_from(stage.booked) if each in ledger.profiles):
            # One that has not started comes after all that have.
            order = booking.started_at if booking.started else now + booking.booked_at
            demand = Demand(tuple(map(ledger.packed_need, modes)), 0, booking.priority, True, order, None)
            yield _Claimant(booking, stage, stage.end, modes, demand)


def _as_of(claimant: _Claimant, at: float) -> Demand:
    since, until = claimant.stage.on_time
    return replace(claimant.demand, is_on_time=since <= at < until, is_under_way=False, may_borrow=True)


def _has_loan(flow: Flow) -> bool:
    return flow.demand.has is not None and flow.demand.has < flow.demand.promised


def _is_open_ended(flow: Flow) -> bool:
    return flow.stage.is_overrun or bool(flow.booking.paused_left_s)


def _end_of(flow: Flow, now: float) -> float:
    return max(flow.stage.end, now + _OPEN_END_S) if _is_open_ended(flow) else flow.stage.end
