"""The capacity ledger of one domain. No network API can reserve ahead, so the future is booked here."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise

from na_adapter.booking import Booking, Piece
from na_adapter.capacity import FOREVER, UNIT, Capacity, units
from na_adapter.timeline import Timeline
from schemas.fields import clock_time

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

    def grant(self, booking: Booking, pieces: tuple[Piece, ...], in_place_of: Iterable[Claim] = ()) -> None:
        """Make `pieces` what is counted for the booking, whether or not they fit, and let go of any claims for them."""
        self._book(_net(self._claims(pieces), [*self._claims(booking.granted), *in_place_of]))
        booking.granted = pieces

        for resource, start, end, amount in self._lingering_claims.pop(booking.commitment_id, ()):
            self._lingering[resource].add(start, end, -amount)
        in_force = booking.session.profile
        if pieces and in_force not in (None, pieces[0].profile):
            claims = self.beyond([pieces[0]._replace(profile=in_force)], pieces[:1])
            self._lingering_claims[booking.commitment_id] = claims
            for resource, start, end, amount in claims:
                self._lingering[resource].add(start, end, amount)

    def claim(self, claims: Iterable[Claim]) -> None:
        self._book(_net(claims, ()))

    def let_go(self, claims: Iterable[Claim]) -> None:
        self._book(_net((), claims))

    def beyond(self, wanted: Sequence[Piece], held: Sequence[Piece]) -> list[Claim]:
        """What `wanted` needs on top of `held`. Only this has to fit, so nobody is refused what they already have."""
        changes = _net(self._claims(wanted), self._claims(held))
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

    def shortfall(self, claims: Iterable[Claim], now: float, *, for_newcomer: bool = False) -> str | None:
        """Why the claims do not fit, if they do not. The past takes no room."""
        for resource, start, end, amount in claims:
            start = max(start, now)
            if start < end and (free := self.free(resource, start, end, for_newcomer=for_newcomer)) < amount:
                return (
                    f"{amount / UNIT:g} more {resource} are needed from {clock_time(start)} to {clock_time(end)},"
                    f" and {max(0, free) / UNIT:g} are free"
                )
        return None

    def fits(self, piece: Piece, now: float) -> bool:
        return piece.profile in self.profiles and not self.shortfall(self._claims([piece]), now)

    def overbooked_in(self, piece: Piece, now: float) -> list[str]:
        """The resources that a booked piece uses, and that are overbooked at some moment of it."""
        start = max(piece.start, now)
        return [
            each for each in self.needs(piece.profile) if start < piece.end and self.free(each, start, piece.end) < 0
        ]

    def overbooked(self, now: float) -> tuple[float, float] | None:
        """From the first moment at which anything is overbooked, to the last."""
        times = [time for resource in self.booked for time in self._overbooked_times(resource, now)]
        return (min(times), max(times)) if times else None

    def _overbooked_times(self, resource: str, now: float) -> Iterator[float]:
        timeline = self.booked[resource]
        for since, until, amount in self.capacity.over(resource, now, FOREVER):
            if timeline.peak(since, until) > amount:
                for (start, level), (end, _) in pairwise(timeline.steps()):
                    if level > amount and start < until and end > since:
                        yield from (max(start, since), min(end, until))

    def _book(self, changes: dict[str, dict[float, int]]) -> None:
        for resource, steps in changes.items():
            timeline = self.booked[resource]
            for time, change in steps.items():
                if change:
                    timeline.step(time, change)

    def _claims(self, pieces: Iterable[Piece]) -> list[Claim]:
        return [
            (resource, start, end, amount)
            for profile, start, end in pieces
            for resource, amount in self.needs(profile).items()
        ]


def _net(added: Iterable[Claim], removed: Iterable[Claim]) -> dict[str, dict[float, int]]:
    """For each resource, by how much the amount changes at each moment. Most of a move cancels out."""
    changes: dict[str, dict[float, int]] = {}
    for sign, claims in ((1, added), (-1, removed)):
        for resource, start, end, amount in claims:
            steps = changes.setdefault(resource, {})
            steps[start] = steps.get(start, 0) + sign * amount
            steps[end] = steps.get(end, 0) - sign * amount
    return changes
