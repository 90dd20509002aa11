"""Answers a `HoldersQuery`. The past and the present come from `Past`, and the time ahead from the bookings.

A domain may have very many bookings, so the work comes in small steps, and the caller serves others in between.
"""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import accumulate, islice
from math import ceil
from operator import attrgetter, itemgetter
from typing import TypeVar

from msgspec.structs import replace

from capbroker_schemas.capacity import AnnouncedChange
from capbroker_schemas.commitment import AtRisk
from capbroker_schemas.fields import moment
from capbroker_schemas.holders import DomainSummary, Holder, HolderPage, HoldersQuery, Holding, HoldStatus, Load, Queued
from capbroker_schemas.limits import MAX_PAGE_BYTES
from na_adapter.rules.booking import Booking, Stage
from na_adapter.rules.capacity import UNIT
from na_adapter.rules.network_agent import NetworkAgent
from na_adapter.rules.past import Span

# So many bookings or spans take a few milliseconds.
_STEP = 256
# What a flow has now is taken to last this long, so that "now" by another machine's clock finds it too.
_PRESENT_S = 2.0
# These bound an answer's size. The moments of a chart are shared among the resources.
_MOMENTS, _ALL_MOMENTS, _TIMELINE, _QUEUE, _HOLDER_BYTES = 240, 1440, 32, 100, MAX_PAGE_BYTES // 2
_RISKS_OF_A_PHASE = 8

_ID = attrgetter("commitment_id")

T = TypeVar("T")


class Census:
    """Run through `steps`, and then take the `answer`."""

    def __init__(self, agent: NetworkAgent, query: HoldersQuery, now: float) -> None:
        self._agent, self._ledger, self._query, self._now = agent, agent.ledger, query, now
        self._at = query.at.timestamp() if query.at else now
        self._window = (query.since.timestamp(), query.until.timestamp()) if query.since and query.until else None
        self._known_from = min(agent.books.past.known_from, now)
        self._moments = sorted({self._at, *self._chart_moments()})
        # The books move on between the steps. These copies keep a change from counting twice.
        self._closed, self._running = list(agent.books.past.spans), dict(agent.books.past.running)
        self._overbooked = agent.ledger.overbooked(now)

        self._page: list[Span] = []
        self._counts = Counter[str]()
        # For each status, profile and promise, by how many its holders grow at each moment.
        self._growth: dict[tuple[HoldStatus, str | None, str], list[int]] = {}

    def steps(self) -> Iterator[None]:
        first, last, bookings = self._moments[0], self._moments[-1], self._agent.bookings
        if first <= self._now + _PRESENT_S:
            for spans in _in_steps([*self._closed, *self._running.values()]):
                self._count(map(self._ended, spans))
                yield
        for ids in _in_steps(list(bookings)):
            near = (each for each in self._of_interest(ids) if bookings.may_touch(each, first, last + 1))
            self._count([span for each in near for span in self._booked(bookings.peek(each))])
            yield

    def answer(self, changes: list[AnnouncedChange]) -> HolderPage:
        holders: list[Holder] = []
        size, timelines = 0, self._timelines()
        for span in self._page[: self._query.limit]:
            holder = self._holder(span, timelines.get(span.commitment_id, []))
            if (size := size + len(holder.encode())) > _HOLDER_BYTES and holders:
                break
            holders.append(holder)
        return HolderPage(
            now=moment(self._now),
            at=moment(self._at),
            known_from=moment(self._known_from),
            holders=holders,
            next=holders[-1].commitment_id if len(holders) < len(self._page) else None,
            summary=None if self._query.only_holders else self._summary(changes),
        )

    def _chart_moments(self) -> Iterator[float]:
        """They lie on fixed times, or a chart would flicker."""
        if self._window and not self._query.only_holders:
            since, until = self._window
            count = max(2, min(_MOMENTS, _ALL_MOMENTS // (len(self._ledger.booked) or 1)))
            step_s = max(round(until - since, 3) / count, 0.001)
            evenly = (index * step_s for index in range(ceil(since / step_s), ceil(until / step_s)))
            edges = since, self._known_from, self._now
            yield from (each for each in (*edges, *evenly) if max(since, self._known_from) <= each < until)

    def _of_interest(self, ids: list[str]) -> list[str]:
        """With no summary to make, those that cannot be on the page need no look."""
        if self._query.only_holders:
            after, last = self._query.after or "", self._page[-1].commitment_id if self._is_full else "~"
            ids = [each for each in ids if after < each < last]
        return [each for each in ids if each in self._agent.bookings]

    @property
    def _is_full(self) -> bool:
        return len(self._page) > self._query.limit

    def _ended(self, span: Span) -> Span:
        return span if span.end <= self._now + _PRESENT_S else replace(span, end=self._now + _PRESENT_S)

    def _booked(self, booking: Booking) -> Iterator[Span]:
        """Its promises, but for the time that `Past` speaks for."""
        since = self._now + _PRESENT_S if booking.commitment_id in self._running else booking.booked_at
        for stage in booking.schedule:
            start = max(since, stage.start)
            for begins, ends in self._risks(booking, stage, max(start, self._now)):
                if start < begins:
                    yield Span.of(booking, stage, start, begins)
                yield Span.of(booking, stage, begins, start := ends, HoldStatus.AT_RISK)
            if start < stage.end:
                yield Span.of(booking, stage, start, stage.end)

    def _risks(self, booking: Booking, stage: Stage, start: float) -> list[tuple[float, float]]:
        """A booking is told only when its trouble begins. The trouble lasts for as long as promises pass capacity."""
        if booking.risk and booking.risk.phase == stage.phase:
            start = max(start, booking.risk.since)
        elif stage.booked in booking.told.get(stage.phase, stage.modes):
            return []
        if start >= stage.end:
            return []
        first = bisect_right(self._overbooked, start, key=itemgetter(1))
        stretches = self._overbooked[first : first + _RISKS_OF_A_PHASE]
        within = [(max(start, since), min(stage.end, until)) for since, until in stretches if since < stage.end]
        return within or [(start, stage.end)]

    def _count(self, spans: Iterable[Span]) -> None:
        moments, query, listed = self._moments, self._query, len(self._page)
        for span in spans:
            first, stop = bisect_left(moments, span.start), bisect_left(moments, span.end)
            if first >= stop:
                continue
            if (key := (span.status, span.profile, span.promised)) not in self._growth:
                self._growth[key] = [0] * (len(moments) + 1)
            self._growth[key][first] += 1
            self._growth[key][stop] -= 1
            if span.start <= self._at < span.end:
                self._counts[span.status] += 1
                if span.commitment_id > (query.after or "") and query.status in (None, span.status):
                    self._page.append(span)
        if len(self._page) > listed:
            self._page.sort(key=_ID)
            del self._page[query.limit + 1 :]

    def _timelines(self) -> dict[str, list[Span]]:
        if self._window is None:
            return {}
        (since, until), bookings = self._window, self._agent.bookings
        found: dict[str, list[Span]] = {span.commitment_id: [] for span in self._page}
        spans = [span for span in self._closed if span.commitment_id in found]
        spans += (self._ended(self._running[each]) for each in found if each in self._running)
        spans += (span for each in found if each in bookings for span in self._booked(bookings.peek(each)))
        for span in spans:
            if span.start < until and since < span.end:
                found[span.commitment_id].append(span)
        return found

    def _holder(self, span: Span, timeline: list[Span]) -> Holder:
        bookings, commitment_id = self._agent.bookings, span.commitment_id
        is_current = span.end > self._now and commitment_id in bookings
        booking = bookings.peek(commitment_id) if is_current else None
        risk, schedule = (booking.risk, booking.schedule) if booking else (None, ())
        if span.start <= self._now and commitment_id in self._running and schedule and schedule[0].phase == span.phase:
            span = replace(span, end=max(self._now, schedule[0].end))
        nearest = sorted(timeline, key=lambda each: max(each.start - self._at, self._at - each.end))[:_TIMELINE]
        return Holder(
            **dict(_holding(span)),
            commitment_id=commitment_id,
            device=span.device,
            priority=span.priority,
            wanted=span.wanted,
            amounts={resource: amount / UNIT for resource, amount in self._ledger.needs(span.profile or "").items()},
            at_risk=AtRisk(phase=risk.phase, from_=moment(risk.since), reason=risk.reason) if risk else None,
            timeline=tuple(map(_holding, sorted(nearest, key=attrgetter("start")))),
        )

    def _summary(self, changes: list[AnnouncedChange]) -> DomainSummary:
        loads = {resource: self._loads(index, resource) for index, resource in enumerate(self._ledger.booked)}
        since, until = self._window or (0, 0)
        shown = slice(bisect_left(self._moments, max(since, self._known_from)), bisect_left(self._moments, until))
        queue = [
            Queued(
                commitment_id=booking.commitment_id,
                priority=booking.priority,
                profiles=list(dict.fromkeys(stage.booked for stage in place.schedule))[:8],
                since=moment(place.since),
                until=moment(place.until),
            )
            for booking, place in islice(self._agent.queue, _QUEUE)
        ]
        return DomainSummary(
            counts={status.value: self._counts[status] for status in HoldStatus},
            load={resource: each[self._moments.index(self._at)] for resource, each in loads.items()},
            chart={resource: each[shown] for resource, each in loads.items()},
            queued=len(self._agent.queue),
            queue=queue,
            changes=changes,
        )

    def _loads(self, index: int, resource: str) -> list[Load]:
        """Of a loan, only what passes the promise counts as lent."""
        sums = {status: [0] * len(self._moments) for status in HoldStatus}
        for (status, profile, promised), growth in self._growth.items():
            own, has = (self._ledger.needs(each).get(resource, 0) for each in (promised, profile or promised))
            lent = max(0, has - own) if status is HoldStatus.LENT else 0
            rest = sums[HoldStatus.PROMISED if status is HoldStatus.LENT else status]
            for at, count in enumerate(accumulate(growth[:-1])):
                sums[HoldStatus.LENT][at] += count * lent
                rest[at] += count * (has - lent)
        past, earlier = self._agent.books.past, list(self._agent.books.past.capacities)
        loads = []
        for at, time in enumerate(self._moments):
            if earlier and time < past.capacity_since:
                capacity = earlier[bisect_right(earlier, time, 1, key=itemgetter(0)) - 1][1][index]
            else:
                capacity = self._ledger.capacity.at(resource, time)
            amounts = {status.value: each[at] / UNIT for status, each in sums.items()}
            loads.append(Load(at=moment(time), capacity=capacity / UNIT, **amounts))
        return loads


def _holding(span: Span) -> Holding:
    times = {"start": moment(span.start), "end": moment(span.end)}
    return Holding(phase=span.phase, status=span.status, profile=span.profile, promised=span.promised, **times)


def _in_steps(items: list[T]) -> Iterator[list[T]]:
    return (items[at : at + _STEP] for at in range(0, len(items), _STEP))
