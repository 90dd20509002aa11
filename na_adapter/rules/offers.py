"""What a booking can be offered, and what stands in the way of the rest."""

from collections.abc import Callable
from typing import NamedTuple

from capbroker_schemas.network import Supportable
from capbroker_schemas.trajectory import end_after_switch
from na_adapter.rules.booking import Booking, Piece, Schedule, Stage
from na_adapter.rules.capacity import FOREVER
from na_adapter.rules.ledger import Ledger

# An obstacle to a phase that an earlier one may move is trusted only this long.
_UNSURE_S = 1.0


class Obstacle(NamedTuple):
    """Why a profile is unusable up to `until`: at `moment`, the others leave less than `amount` of the resource."""

    until: float
    # With none, the profile is doubted or unknown, and only time can help.
    resource: str | None = None
    moment: float = 0
    amount: int = 0

    def stands(self, ledger: Ledger, booking: Booking, now: float, free_at: Callable[[str, float], int]) -> bool:
        if now >= self.until or self.resource is None:
            return now < self.until
        at = max(self.moment, now)
        free = free_at(self.resource, at)
        for piece in booking.granted:
            if piece.start <= at < piece.end:
                free += ledger.needs(piece.profile).get(self.resource, 0)
        return free < self.amount


class Offer(NamedTuple):
    """`limits` has the usable profiles of each phase that cannot have all. `pieces` is the pick among them."""

    limits: Supportable
    pieces: tuple[Piece, ...]
    # One for each unusable profile. While they all stand there is no better offer, which is much cheaper to check.
    obstacles: list[Obstacle]


def offer(ledger: Ledger, booking: Booking, schedule: Schedule, now: float, *, upgrade: bool = False) -> Offer:
    """What fits beside all the other bookings. Without `upgrade`, the pick keeps each profile that still fits."""
    ledger.count(booking.granted, -1)
    limits, pieces, obstacles, delay_s, may_move = {}, [], [], 0.0, False
    for index, stage in enumerate(schedule):
        start = stage.start + delay_s
        modes = {profile: Piece(profile, start, _end(stage, profile, now) + delay_s) for profile in stage.modes}
        usable = []
        for profile, piece in modes.items():
            if index == 0 and profile in booking.doubts:
                obstacles.append(Obstacle(booking.doubts[profile] or FOREVER))
            elif obstacle := _obstacle(ledger, piece, now):
                until = min(obstacle.until, now + _UNSURE_S) if may_move else obstacle.until
                obstacles.append(obstacle._replace(until=until))
            else:
                usable.append(profile)
        if len(usable) < len(modes):
            limits[stage.phase] = usable
        keep = stage.profile in usable and not upgrade
        pick = modes[stage.profile if keep else usable[0]] if usable else Piece(None, start, stage.end + delay_s)
        pieces.append(pick)
        delay_s, may_move = pick.end - stage.end, may_move or len(set(stage.modes.values())) > 1
    ledger.count(booking.granted)
    return Offer(limits, tuple(pieces), obstacles)


def _obstacle(ledger: Ledger, piece: Piece, now: float) -> Obstacle | None:
    if piece.profile not in ledger.profiles:
        return Obstacle(FOREVER)
    for resource, amount in ledger.needs(piece.profile).items():
        if (moment := ledger.first_lack(resource, max(piece.start, now), piece.end, amount)) is not None:
            return Obstacle(piece.end, resource, moment, amount)
    return None


def _end(stage: Stage, profile: str, now: float) -> float:
    return end_after_switch(stage.start, stage.end, stage.modes[stage.profile], stage.modes[profile], now)
