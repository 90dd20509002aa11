"""A domain's bookings. One that only waits for a later start is kept packed, in a quarter of the memory."""

from collections.abc import Callable, Iterator
from struct import Struct

from msgspec import msgpack

from na_adapter.rules.booking import Booking, span_of

# A packed booking begins with the start and the end of its schedule, so most can be passed over without unpacking.
_SPAN = Struct("dd")
_encode, _decode = msgpack.Encoder().encode, msgpack.Decoder(Booking).decode


class Bookings:
    """Only `[]` and `get` give a booking that may be changed: they unpack it for good. The others may give a copy."""

    def __init__(self) -> None:
        self._all: dict[str, Booking | bytes] = {}

    def __len__(self) -> int:
        return len(self._all)

    def __iter__(self) -> Iterator[str]:
        return iter(self._all)

    def __contains__(self, commitment_id: str) -> bool:
        return commitment_id in self._all

    def __getitem__(self, commitment_id: str) -> Booking:
        booking = self._all[commitment_id]
        if isinstance(booking, bytes):
            booking = self._all[commitment_id] = _unpacked(booking)
            booking.compact()
        return booking

    def get(self, commitment_id: str) -> Booking | None:
        booking = self._all.get(commitment_id)
        return self[commitment_id] if isinstance(booking, bytes) else booking

    def add(self, booking: Booking) -> Booking:
        self._all[booking.commitment_id] = booking
        return booking

    def remove(self, commitment_id: str) -> None:
        del self._all[commitment_id]

    def pack(self, booking: Booking) -> None:
        """The caller sees to it that nothing else holds on to the booking."""
        self._all[booking.commitment_id] = _SPAN.pack(*span_of(booking.schedule)) + _encode(booking)

    def peek(self, commitment_id: str) -> Booking:
        return _unpacked(self._all[commitment_id])

    def values(self) -> Iterator[Booking]:
        return map(_unpacked, self._all.values())

    def items(self) -> Iterator[tuple[str, Booking]]:
        return zip(self._all, self.values(), strict=True)

    def at_hand(self) -> Iterator[Booking]:
        """Those that are not packed. They include all that run, wait in the queue, or have been told of trouble."""
        return (each for each in self._all.values() if not isinstance(each, bytes))

    def is_open(self, commitment_id: str) -> bool:
        """Whether the network may hold something for the commitment."""
        booking = self._all[commitment_id]
        return not isinstance(booking, bytes) and booking.session.is_open

    def may_touch(self, commitment_id: str, start: float, end: float) -> bool:
        """False only if the booking has nothing in that time."""
        booking = self._all[commitment_id]
        if not isinstance(booking, bytes):
            return True
        since, until = _SPAN.unpack_from(booking)
        return bool(since < end and start < until)

    def touching(self, touches: Callable[[float, float], bool]) -> Iterator[Booking]:
        """At least those with a phase whose start and end pass the test."""
        for each in self._all.values():
            if not isinstance(each, bytes) or touches(*_SPAN.unpack_from(each)):
                yield _unpacked(each)


def _unpacked(booking: Booking | bytes) -> Booking:
    return _decode(memoryview(booking)[_SPAN.size :]) if isinstance(booking, bytes) else booking
