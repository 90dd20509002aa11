"""The capacity ledger of one domain. No network API can reserve ahead, so the future is booked here."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

from capbroker_schemas.fields import clock_time
from na_adapter.rules.booking import Booking, Piece
from na_adapter.rules.capacity import FOREVER, UNIT, Capacity, units
from na_adapter.rules.timeline import Timeline

# A resource, a start, an end and an amount.
Claim = tuple[str, float, float, int]


class Ledger:
    def __init__(self, capacity: Capacity, profiles: Mapping[str, Mapping[str, float]]) -> None:
        self.capacity = capacity
        self.profiles = {
            profile: {resource: units(amount) for resource, amount in needs.items() if units(amount)}
            for profile, needs in profiles.items()
        }
        self.booked = {resource: Timeline() for resource in capacity.changes}
        # What flows that must step down still use beyond their grants. It is not free for newcomers until they have.
        self._lingering = {resource: Timeline() for resource in capacity.changes}
        self._lingering_claims: dict[str, list[Claim]] = {}

    def needs(self, profile: str | None) -> Mapping[str, int]:
        return self.profiles.get(profile or "", {})

    def grant(self, booking: Booking, pieces: tuple[Piece, ...]) -> None:
        """Make `pieces` what is counted for the booking, whether or not they fit."""
        self.count(booking.granted, -1)
        self.count(pieces)
        booking.granted = pieces

        for resource, start, end, amount in self._lingering_claims.pop(booking.commitment_id, ()):
            self._lingering[resource].add(start, end, -amount)
        in_force = booking.session.profile
        if pieces and in_force not in (None, pieces[0].profile):
            claims = self.beyond([Piece(in_force, pieces[0].start, pieces[0].end)], pieces[:1])
            self._lingering_claims[booking.commitment_id] = claims
            for resource, start, end, amount in claims:
                self._lingering[resource].add(start, end, amount)

    def count(self, pieces: Iterable[Piece], times: int = 1) -> None:
        for piece in pieces:
            for resource, amount in self.needs(piece.profile).items():
                self.booked[resource].add(piece.start, piece.end, amount * times)

    def claim(self, claims: Iterable[Claim]) -> None:
        for resource, start, end, amount in claims:
            self.booked[resource].add(start, end, amount)

    def let_go(self, claims: Iterable[Claim]) -> None:
        for resource, start, end, amount in claims:
            self.booked[resource].add(start, end, -amount)

    def beyond(self, wanted: Sequence[Piece], held: Sequence[Piece]) -> list[Claim]:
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

    def free(self, resource: str, start: float, end: float, *, for_newcomer: bool = False) -> int:
        """The least that is free over a time. Negative where the domain is overbooked."""
        peak = self.booked[resource].peak
        free = min(amount - peak(since, until) for since, until, amount in self.capacity.over(resource, start, end))
        return free - self._lingering[resource].peak(start, end) if for_newcomer and self._lingering_claims else free

    def free_at(self, resource: str, moment: float) -> int:
        return self.capacity.at(resource, moment) - self.booked[resource].level(moment)

    def first_lack(self, resource: str, start: float, end: float, amount: int) -> float | None:
        """The first moment of a time at which less than `amount` is free."""
        for since, until, total in self.capacity.over(resource, start, end) if start < end else ():
            if (moment := self.booked[resource].first_above(total - amount, since, until)) is not None:
                return moment
        return None

    def shortfall(self, claims: Iterable[Claim], now: float, *, for_newcomer: bool = False) -> str | None:
        """Why the claims do not fit, if they do not. The past takes no room."""
        lingers = for_newcomer and self._lingering_claims
        for resource, start, end, amount in claims:
            start = max(start, now)
            may_lack = start < end and (lingers or self.first_lack(resource, start, end, amount) is not None)
            if may_lack and (free := self.free(resource, start, end, for_newcomer=for_newcomer)) < amount:
                return (
                    f"{amount / UNIT:g} more {resource} are needed from {clock_time(start)} to {clock_time(end)},"
                    f" and {max(0, free) / UNIT:g} are free"
                )
        return None

    def overbooked_in(self, piece: Piece, now: float) -> list[str]:
        """The resources that a booked piece uses, and that are overbooked at some moment of it."""
        start = max(piece.start, now)
        return [each for each in self.needs(piece.profile) if self.first_lack(each, start, piece.end, 0) is not None]

    def overbooked(self, now: float) -> dict[str, list[float]]:
        """For each resource that is ever overbooked, the moments at which that begins and ends, in turn."""
        found: dict[str, list[float]] = defaultdict(list)
        for resource, timeline in self.booked.items():
            for since, until, amount in self.capacity.over(resource, now, FOREVER):
                if edges := list(timeline.edges(amount, since, until)):
                    found[resource] += [*edges, until] if len(edges) % 2 else edges
        return dict(found)
