"""Finds the running phases that have reached their end, without a look at the others."""

import heapq
from collections.abc import Iterator

from na_adapter.rules.booking import Booking
from na_adapter.rules.bookings import Bookings

_MIN_PRUNED = 1024


class PhaseEnds:
    def __init__(self, bookings: Bookings) -> None:
        self._bookings = bookings
        self._heap: list[tuple[float, str]] = []
        self._prune_at = _MIN_PRUNED

    def note_booked(self, booking: Booking) -> None:
        if booking.started:
            heapq.heappush(self._heap, (booking.overruns_at, booking.commitment_id))
        if len(self._heap) > self._prune_at:  # Most entries are of phases that ended early.
            self._heap = sorted({each for each in self._heap if self._is_running_until(*each)})
            self._prune_at = 2 * len(self._heap) + _MIN_PRUNED

    def reached(self, now: float) -> Iterator[Booking]:
        while self._heap and self._heap[0][0] <= now:
            end, commitment_id = heapq.heappop(self._heap)
            if self._is_running_until(end, commitment_id):
                yield self._bookings[commitment_id]

    def _is_running_until(self, end: float, commitment_id: str) -> bool:
        booking = self._bookings.get(commitment_id)
        return booking is not None and booking.started and booking.overruns_at == end
