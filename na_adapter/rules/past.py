"""What each commitment has held, for an operator who asks afterwards. It is kept in memory, and decides nothing."""

from collections import deque
from collections.abc import Iterable, Mapping
from itertools import pairwise

from msgspec import Struct
from msgspec.structs import replace

from capbroker_schemas.holders import HoldStatus
from na_adapter.rules.booking import Booking, Schedule, Stage
from na_adapter.rules.capacity import FOREVER, Capacity
from na_adapter.rules.flows import Flow

# About 20 MiB at the most. A workflow of three phases takes three spans, and one more for each switch.
_KEPT = 50_000


class Span(Struct, frozen=True, gc=False):
    """A stretch of time in which a commitment holds the same. `profile` is None while it waits."""

    commitment_id: str
    device: str | None
    priority: int
    phase: str
    wanted: str
    promised: str
    status: HoldStatus
    profile: str | None
    start: float
    end: float

    @classmethod
    def of(
        cls, booking: Booking, stage: Stage, start: float, end: float, status: HoldStatus = HoldStatus.PROMISED
    ) -> "Span":
        """The stage's promise."""
        session, booked = booking.session, stage.booked
        who = session.commitment_id, session.device.address if session.device else None, booking.priority
        return cls(*who, stage.phase, next(iter(stage.modes)), booked, status, booked, start, end)


class Past:
    def __init__(self, flows: Mapping[str, Flow]) -> None:
        self._flows = flows
        self.spans: deque[Span] = deque(maxlen=_KEPT)
        # What each running workflow holds now. The span has no end yet.
        self.running: dict[str, Span] = {}
        # Each change of the amounts that is over, and since when the ledger's own capacity is the one to ask.
        self.capacities: deque[tuple[float, tuple[int, ...]]] = deque(maxlen=_KEPT)
        self.capacity_since = self._began = FOREVER
        self._capacity: Capacity | None = None

    @property
    def known_from(self) -> float:
        return max(
            self._began,
            self.spans[0].end if len(self.spans) == self.spans.maxlen else 0,
            self.capacities[0][0] if self.capacities else 0,
        )

    def forget(self, ended_before: float) -> None:
        while self.spans and self.spans[0].end < ended_before:
            self._began = max(self._began, self.spans.popleft().end)

    def note_rebooking(self, booking: Booking, schedule: Schedule, now: float) -> None:
        """Call this before the booking gets that schedule. A promise was held even if nobody came to use it."""
        if not (booking.started or booking.schedule) or booking.commitment_id in self.running:
            return
        until, since = now if booking.started or not schedule else min(now, schedule[0].start), now
        for stage in booking.schedule:
            if (start := max(stage.start, booking.booked_at)) >= until:
                break
            if booking.started and schedule and stage.phase == schedule[0].phase and stage.end >= now:
                since = start
            elif start < stage.end:
                self.spans.append(Span.of(booking, stage, start, min(stage.end, until)))
        if booking.started and schedule:
            self.running[booking.commitment_id] = Span.of(booking, schedule[0], since, FOREVER)

    def note(self, bookings: Iterable[Booking], capacity: Capacity, now: float) -> None:
        """Call this with the bookings that may have changed, once the allotment is settled."""
        if capacity is not self._capacity:
            self._note_capacity(capacity, now)
        for booking in bookings:
            commitment_id = booking.commitment_id
            old = self.running.get(commitment_id)
            if booking.started and booking.schedule:
                stage = booking.schedule[0]
                status, profile = self._holding(booking, stage)
                holds = stage.phase, profile, stage.booked
                if old and old.device and (old.phase, old.profile, old.promised) == holds:
                    continue
                span = Span.of(booking, stage, now, FOREVER, status)
                self.running[commitment_id] = span if profile == span.profile else replace(span, profile=profile)
            elif old:
                del self.running[commitment_id]
            if old and old.start < now:
                self.spans.append(replace(old, end=now))

    def _holding(self, booking: Booking, stage: Stage) -> tuple[HoldStatus, str | None]:
        flow = self._flows.get(booking.commitment_id)
        has = flow.allotted if flow and flow.stage is stage else booking.session.profile
        if has is None:
            return HoldStatus.WAITING, None
        profile = stage.lower(stage.profile, has)
        if profile == stage.booked:
            return HoldStatus.PROMISED, profile
        return HoldStatus.AT_RISK if stage.lower(profile, stage.booked) == profile else HoldStatus.LENT, profile

    def _note_capacity(self, capacity: Capacity, now: float) -> None:
        """A `Capacity` forgets the changes that are over."""
        if old := self._capacity:
            moments = [self.capacity_since, *(each for each in old.moments(self.capacity_since) if each < now), now]
            self.capacities.extend(
                (at, tuple(old.at(resource, at) for resource in old.configured)) for at, _ in pairwise(moments)
            )
        self._capacity, self.capacity_since, self._began = capacity, now, min(self._began, now)
