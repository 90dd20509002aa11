"""Admission: whether a schedule can be promised, and if not, what could be and when."""

from capbroker_schemas.network import Supportable
from capbroker_schemas.trajectory import end_after_switch
from na_adapter.rules.booking import Booking, Piece, Schedule, Stage, pieces_of
from na_adapter.rules.bookings import Bookings
from na_adapter.rules.ledger import Claim, Ledger


class Admission:
    def __init__(self, ledger: Ledger, bookings: Bookings) -> None:
        self._ledger = ledger
        self._bookings = bookings
        # What has been admitted and is not booked yet, with its priority.
        self._held: dict[str, tuple[int, list[Claim]]] = {}

    def hold(self, commitment_id: str, priority: int, claims: list[Claim]) -> None:
        self._held[commitment_id] = priority, claims
        self._ledger.claim(claims)

    def let_go(self, commitment_id: str) -> None:
        if held := self._held.pop(commitment_id, None):
            self._ledger.claim(held[1], -1)

    def ledger_for(self, priority: int, preempt: bool) -> Ledger:
        """What a schedule must fit beside. One that preempts ignores lower priorities: they will give way."""
        if not preempt:
            return self._ledger
        ledger = self._ledger.blank()
        for booking in self._bookings.values():
            if booking.priority >= priority:
                ledger.count(booking.schedule)
        for held_at, claims in self._held.values():
            if held_at >= priority:
                ledger.claim(claims)
        return ledger


def usable(ledger: Ledger, booking: Booking, schedule: Schedule, now: float) -> Supportable:
    """For each phase that cannot have all of its profiles, those that could be promised beside all other bookings."""
    limits, delay_s, own = {}, 0.0, pieces_of(booking.schedule)
    for index, stage in enumerate(schedule):
        pieces = {each: on_profile(stage, each, now, delay_s) for each in stage.modes if each in ledger.profiles}
        fitting = [
            profile
            for profile, piece in pieces.items()
            if (index or profile not in booking.doubts) and ledger.fits(ledger.beyond([piece], own), now)
        ]
        if len(fitting) < len(stage.modes):
            limits[stage.phase] = fitting
        if fitting and stage.booked not in fitting:  # A slower fallback puts off the later phases.
            delay_s = pieces[fitting[0]].end - stage.end
    return limits


def earliest_start(ledger: Ledger, booking: Booking, schedule: Schedule, now: float) -> float | None:
    """When the schedule could begin, in place of what the booking has."""
    if any(stage.profile not in ledger.profiles for stage in schedule):
        return None
    ledger.count(booking.schedule, -1)
    shift_s = ledger.earliest_shift(schedule, max(0, now - schedule[0].start))
    ledger.count(booking.schedule)
    return None if shift_s is None else schedule[0].start + shift_s


def on_profile(stage: Stage, profile: str, now: float, delay_s: float = 0) -> Piece:
    end = end_after_switch(stage.start, stage.end, stage.modes[stage.booked], stage.modes[profile], now)
    return Piece(profile, stage.start + delay_s, end + delay_s)
