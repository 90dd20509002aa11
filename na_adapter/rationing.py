"""Who steps down when a domain is overbooked, and what each booking can be offered."""

from collections.abc import Collection, Iterable
from itertools import groupby
from typing import NamedTuple

from na_adapter.booking import Booking, Piece, Schedule, Stage
from na_adapter.ledger import Ledger
from schemas.network import Supportable
from schemas.trajectory import end_after_switch


class Offer(NamedTuple):
    """`limits` has the usable profiles of each phase that cannot have all. `pieces` is the pick among them."""

    limits: Supportable
    pieces: tuple[Piece, ...]


def offer(ledger: Ledger, booking: Booking, schedule: Schedule, now: float, *, upgrade: bool = False) -> Offer:
    """What fits beside all the other bookings. Without `upgrade`, the pick keeps each profile that still fits."""
    held = booking.granted
    ledger.grant(booking, ())
    limits, pieces, delay_s = {}, [], 0.0
    for index, stage in enumerate(schedule):
        start = stage.start + delay_s
        modes = {profile: Piece(profile, start, _end(stage, profile, now) + delay_s) for profile in stage.modes}
        doubted = booking.doubts if index == 0 else ()
        usable = [profile for profile, piece in modes.items() if profile not in doubted and ledger.fits(piece, now)]
        if len(usable) < len(modes):
            limits[stage.phase] = usable
        keep = stage.profile in usable and not upgrade
        pick = modes[stage.profile if keep else usable[0]] if usable else Piece(None, start, stage.end + delay_s)
        pieces.append(pick)
        delay_s = pick.end - stage.end
    ledger.grant(booking, held)
    return Offer(limits, tuple(pieces))


def _end(stage: Stage, profile: str, now: float) -> float:
    return end_after_switch(stage.start, stage.end, stage.modes[stage.profile], stage.modes[profile], now)


def shed(
    ledger: Ledger, bookings: Iterable[Booking], now: float, at_fault: Collection[str] = ()
) -> list[tuple[Booking, Supportable]]:
    """End all overbooking. Returns the bookings whose grants have changed, each with its limits.

    A priority is touched only once all lower ones have given up everything. Within one, all step down before any
    loses a phase altogether, and the largest savings go first, so that few are affected. What is then left over
    is handed back in the opposite order. Each grant is booked at once, so the offers fit together.
    """
    window = ledger.overbooked(now)
    if window is None:
        return []
    involved = [each for each in bookings if each.granted and each.granted[0].start < window[1]]
    involved = [each for each in involved if each.granted[-1].end > window[0]]
    squeezed: dict[str, tuple[Booking, tuple[Piece, ...]]] = {}

    for _, group in groupby(sorted(involved, key=lambda each: each.priority), key=lambda each: each.priority):
        peers = list(group)
        for to_nothing in (False, True):
            if ledger.overbooked(now) is None:
                break
            savings = {each.commitment_id: _squeeze(ledger, each, now, to_nothing)[1] for each in peers}
            peers.sort(key=lambda e: (e.commitment_id in at_fault, savings[e.commitment_id], e.booked_at), reverse=True)
            for booking in peers:
                pieces, saving = _squeeze(ledger, booking, now, to_nothing)
                if saving:
                    squeezed.setdefault(booking.commitment_id, (booking, booking.granted))
                    ledger.grant(booking, pieces)

    changed = []
    for booking, before in reversed(squeezed.values()):
        limits, pieces = offer(ledger, booking, booking.schedule, now)
        ledger.grant(booking, pieces)
        if [piece.profile for piece in pieces] != [piece.profile for piece in before]:
            changed.append((booking, limits))
    return changed


def _squeeze(ledger: Ledger, booking: Booking, now: float, to_nothing: bool) -> tuple[tuple[Piece, ...], int]:
    """The booking with each overbooked piece on its smallest profile, or on none, and the most that this saves."""
    pieces, most = [], 0
    for piece, stage in zip(booking.granted, booking.schedule, strict=True):
        if scarce := ledger.overbooked_in(piece, now):
            held = ledger.needs(piece.profile)
            candidates = [None] if to_nothing else [each for each in stage.modes if each in ledger.profiles]
            savings = {
                each: sum(held[resource] - ledger.needs(each).get(resource, 0) for resource in scarce)
                for each in candidates
                # Saving one resource must not overbook another.
                if all(amount <= held.get(resource, 0) for resource, amount in ledger.needs(each).items())
            }
            smallest = max(savings, key=lambda each: savings[each])
            if savings[smallest]:
                piece, most = piece._replace(profile=smallest), max(most, savings[smallest])
        pieces.append(piece)
    return tuple(pieces), most
