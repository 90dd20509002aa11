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
        # Each running booking's own entry. Most others in the heap are of phases that ended early.
        self._latest: dict[str, tuple[float, str]] = {}

    def note_booked(self, booking: Booking) -> None:
        commitment_id = booking.commitment_id
        if not booking.started:
            self._latest.pop(commitment_id, None)
            return
        self._latest[commitment_id] = entry = booking.overruns_at, commitment_id
        heapq.heappush(self._heap, entry)
        if len(self._heap) > 2 * len(self._latest) + _MIN_PRUNED:
            self._heap = list(self._latest.values())
            heapq.heapify(self._heap)

    def reached(self, now: float) -> Iterator[Booking]:
        while self._heap and self._heap[0][0] <= now:
            end, commitment_id = heapq.heappop(self._heap)
            if self._is_running_until(end, commitment_id):
                yield self._bookings[commitment_id]

    def _is_running_until(self, end: float, commitment_id: str) -> bool:
        booking = self._bookings.get(commitment_id)
        return booking is not None and booking.started and booking.overruns_at == end
