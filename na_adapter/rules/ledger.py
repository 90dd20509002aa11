"""The promises of one domain. No network API can reserve ahead, so the future is booked here.

The ledger decides admission, and nothing else. A drop, or a workflow that is early or late, may overbook it.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice, pairwise

from capbroker_schemas.fields import clock_time
from na_adapter.rules.amounts import Fields, packed
from na_adapter.rules.booking import Booking, Piece, Schedule, pieces_of
from na_adapter.rules.capacity import FOREVER, UNIT, Capacity, units
from na_adapter.rules.timeline import Timeline

# A resource, a start, an end and an amount.
Claim = tuple[str, float, float, int]

# Messages round times to the microsecond, so bookings that follow each other may seem to overlap by this much.
_ROUNDING_S = 1e-5
_MAX_GAPS_TRIED = 1000


class Ledger:
    def __init__(self, capacity: Capacity, profiles: Mapping[str, Mapping[str, float]]) -> None:
        self.capacity = capacity
        self._declared = profiles
        self.profiles = {
            profile: {resource: units(amount) for resource, amount in needs.items() if units(amount)}
            for profile, needs in profiles.items()
        }
        self.booked = {resource: Timeline() for resource in capacity.configured}
        # While the store is being read, the promises from this time on may be incomplete.
        self.known_until = FOREVER
        self.fields = Fields(len(self.booked))
        self._loads = {
            name: [(self.booked[resource], amount) for resource, amount in needs.items()]
            for name, needs in self.profiles.items()
        }
        self._packed = {
            name: packed(needs.get(each, 0) for each in self.booked) for name, needs in self.profiles.items()
        }

    @property
    def is_whole(self) -> bool:
        return self.known_until == FOREVER

    def blank(self) -> "Ledger":
        return Ledger(self.capacity, self._declared)

    def needs(self, profile: str) -> Mapping[str, int]:
        return self.profiles.get(profile, {})

    def packed_need(self, profile: str | None) -> int:
        return self._packed.get(profile or "", 0)

    def book(self, booking: Booking, schedule: Schedule) -> None:
        """Make this the booking's schedule, whether or not it fits."""
        self.count(booking.schedule, -1)
        self.count(schedule)
        booking.schedule = schedule

    def count(self, schedule: Schedule, times: int = 1) -> None:
        for stage in schedule:
            for timeline, amount in self._loads.get(stage.booked, ()):
                timeline.add(stage.start, stage.end, amount * times)

    def claim(self, claims: Iterable[Claim], times: int = 1) -> None:
        for resource, start, end, amount in claims:
            self.booked[resource].add(start, end, amount * times)

    @contextmanager
    def setting_aside(self, claims: list[Claim]) -> Iterator[None]:
        """Whoever adds to the list inside the block must claim what it adds."""
        self.claim(claims)
        try:
            yield
        finally:
            self.claim(claims, -1)

    def beyond(self, wanted: Sequence[Piece], held: Sequence[Piece] = ()) -> list[Claim]:
        """What `wanted` needs on top of `held`. Only this has to fit, so nobody is refused what they already have."""
        changes: dict[str, dict[float, int]] = defaultdict(dict)
        for sign, pieces in (1, wanted), (-1, held):
            for piece in pieces:
                for resource, amount in self.needs(piece.profile).items():
                    steps = changes[resource]
                    steps[piece.start] = steps.get(piece.start, 0) + sign * amount
                    steps[piece.end] = steps.get(piece.end, 0) - sign * amount
        claims = []
        for resource, steps in changes.items():
            level = 0
            for start, end in pairwise(sorted(steps)):
                level += steps[start]
                if level > 0:
                    claims.append((resource, start, end, level))
        return claims

    def free(self, resource: str, start: float, end: float) -> int:
        """The least that is free over a time. Negative where the domain is overbooked."""
        peak = self.booked[resource].peak
        return min(amount - peak(since, until) for since, until, amount in self.capacity.over(resource, start, end))

    def lacks(self, resource: str, start: float, end: float, amount: int) -> Iterator[tuple[float, float]]:
        """The stretches of a time in which less than `amount` is free, in order."""
        for since, until, total in self.capacity.over(resource, start, end) if start < end else ():
            edges = self.booked[resource].edges(total - amount, since, until)
            for begins in edges:
                yield begins, next(edges, until)

    def fits(self, claims: Iterable[Claim], now: float) -> bool:
        return self._first_unmet(claims, now) is None

    def shortfall(self, claims: Iterable[Claim], now: float) -> str | None:
        """Why the claims do not fit, if they do not."""
        if (unmet := self._first_unmet(claims, now)) is None:
            return None
        resource, start, end, amount = unmet
        return (
            f"{amount / UNIT:g} more {resource} are needed from {clock_time(start)} to {clock_time(end)},"
            f" and {max(0, self.free(resource, start, end)) / UNIT:g} are free"
        )

    def earliest_shift(self, schedule: Schedule, shift_s: float) -> float | None:
        """By how much the whole schedule must be put off to fit, if by `shift_s` at the least."""
        claims = self.beyond(pieces_of(schedule))
        for _ in range(_MAX_GAPS_TRIED):
            moved = ((resource, start + shift_s, end + shift_s, amount) for resource, start, end, amount in claims)
            if (unmet := self._first_unmet(moved, 0)) is None:
                return shift_s
            resource, start, _, amount = unmet
            [(_, is_over_at)] = islice(self.lacks(resource, start + _ROUNDING_S, FOREVER, amount), 1)
            if is_over_at == FOREVER:
                break
            shift_s += is_over_at - start
        return None

    def overbooked(self, start: float, end: float = FOREVER) -> list[tuple[float, float]]:
        """The stretches in which promises pass the capacity of any resource, in order."""
        found: list[tuple[float, float]] = []
        for since, until in sorted(each for resource in self.booked for each in self.lacks(resource, start, end, 0)):
            if found and since <= found[-1][1]:
                since, until = found[-1][0], max(until, found.pop()[1])
            found.append((since, until))
        return [(since, until) for since, until in found if until - since > 2 * _ROUNDING_S]

    def _first_unmet(self, claims: Iterable[Claim], now: float) -> Claim | None:
        """The past takes no room."""
        for resource, start, end, amount in claims:
            if self.booked[resource].ceiling + amount <= self.capacity.lowest[resource]:
                continue
            start = max(start, now)
            inner = start + _ROUNDING_S, end - _ROUNDING_S
            for since, until, total in self.capacity.over(resource, *inner) if inner[0] < inner[1] else ():
                if self.booked[resource].first_above(total - amount, since, until) is not None:
                    return resource, start, end, amount
        return None
