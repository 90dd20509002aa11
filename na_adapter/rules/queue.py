"""The queue of workflows that wait to be admitted. It goes by priority, and then by arrival.

Nobody in it holds capacity. Another may pass only if the first could still start as early as it can without that one.
Whoever can start is told that its turn has come, and the room is kept for the moment that the Broker takes to ask.
"""

from bisect import insort
from collections.abc import Iterator
from functools import cache
from itertools import islice, takewhile

from capbroker_schemas.limits import MAX_QUEUED
from na_adapter.rules.admission import Admission
from na_adapter.rules.booking import Booking, Place, pieces_of
from na_adapter.rules.ledger import Claim, Ledger

_TURN_S = 2.0
# Those ahead that would never fit are passed over in the search for the first.
_MAX_PASSED_OVER = 16


class Queue:
    def __init__(self, admission: Admission) -> None:
        self._admission = admission
        self._waiting: list[tuple[Booking, Place]] = []
        self._kept_until: dict[str, float] = {}

    def __len__(self) -> int:
        return len(self._waiting)

    def __iter__(self) -> Iterator[tuple[Booking, Place]]:
        return iter(self._waiting)

    @property
    def is_full(self) -> bool:
        return len(self._waiting) >= MAX_QUEUED

    def join(self, booking: Booking, place: Place) -> None:
        booking.place = place
        insort(self._waiting, (booking, place), key=lambda each: _rank(each[0], each[1].since))

    def leave(self, booking: Booking) -> None:
        if booking.place:
            booking.place = None
            self._waiting = [each for each in self._waiting if each[0] is not booking]
            if self._kept_until.pop(booking.commitment_id, None):
                self._admission.let_go(booking.commitment_id)

    def room_of_the_first(
        self, ledger: Ledger, newcomer: Booking, priority: int, since: float, now: float
    ) -> list[Claim]:
        """What a newcomer of that priority and time of arrival must leave free."""
        rank = -priority, *_rank(newcomer, since)[1:]
        ahead = takewhile(lambda each: _rank(each[0], each[1].since) < rank, self._uncalled(now))
        first: dict[bool, list[Claim]] = {}
        for _, place in islice(ahead, _MAX_PASSED_OVER):
            if _is_for_later(place, now) not in first:
                shift_s = ledger.earliest_shift(place.schedule, _least_shift_s(place, now))
                if shift_s is not None:
                    first[_is_for_later(place, now)] = ledger.beyond(pieces_of(place.schedule, shift_s))
        return [claim for claims in first.values() for claim in claims]

    def call(self, now: float) -> list[Booking]:
        """Give all that can start their turn."""
        for commitment_id in [each for each, until in self._kept_until.items() if until <= now]:
            del self._kept_until[commitment_id]
            self._admission.let_go(commitment_id)
        for booking, place in self._waiting:
            if booking.commitment_id not in self._kept_until:
                place.turn = None  # The Broker is away, and that must not cost it its place.
        called: list[Booking] = []
        first: dict[bool, list[Claim]] = {}
        ledger_for = cache(self._admission.ledger_for)
        for booking, place in list(self._uncalled(now)):
            ledger, least_s = (
                ledger_for(booking.priority if place.preempt else 0, place.preempt),
                _least_shift_s(place, now),
            )
            needs_date = place.ahead or _is_for_later(place, now) not in first
            claims = ledger.beyond(pieces_of(place.schedule, least_s))
            if not (needs_date or ledger.fits(claims, now)):
                continue
            with ledger.setting_aside([claim for each in first.values() for claim in each]):
                shift_s = ledger.earliest_shift(place.schedule, least_s)
            if shift_s is None:
                continue
            claims = ledger.beyond(pieces_of(place.schedule, shift_s))
            can_start = shift_s == least_s or (place.ahead and place.start + shift_s <= place.until)
            if can_start and not place.elsewhere:
                place.turn = place.start + shift_s
                self._admission.hold(booking.commitment_id, booking.priority, claims)
                self._kept_until[booking.commitment_id] = now + _TURN_S
                called.append(booking)
                ledger_for.cache_clear()
            else:
                first.setdefault(_is_for_later(place, now), claims)
        return called

    def _uncalled(self, now: float) -> Iterator[tuple[Booking, Place]]:
        return ((booking, place) for booking, place in self._waiting if place.turn is None and now <= place.until)


def _rank(booking: Booking, since: float) -> tuple[int, float, float, str]:
    """Those that the Broker took in one transaction have the same `since`. Left tied, each would yield to the other."""
    return -booking.priority, since, booking.booked_at, booking.commitment_id


def _is_for_later(place: Place, now: float) -> bool:
    """Those for a later start have a first of their own, or one for tonight would leave all of today's unprotected."""
    return place.ahead and place.start > now


def _least_shift_s(place: Place, now: float) -> float:
    return max(0.0, now - place.start)
