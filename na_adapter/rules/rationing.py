"""Who steps down when a domain is overbooked."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from functools import cache

from na_adapter.rules.booking import Booking, Piece
from na_adapter.rules.ledger import Ledger
from na_adapter.rules.offers import Offer, offer


def shed(
    ledger: Ledger, bookings: Iterable[Booking], now: float, at_fault: Collection[str] = ()
) -> list[tuple[Booking, Offer]]:
    """End all overbooking. Returns the bookings whose grants have changed, each with what it can have.

    A priority is touched only once all lower ones have given up everything. Within one, all step down before any
    loses a phase altogether, and the largest savings go first, so that few are affected. What is then left over
    is handed back in the opposite order. Each grant is booked at once, so the offers fit together.
    """
    shortage = _Shortage(ledger, now)
    squeezed: dict[str, tuple[Booking, tuple[Piece, ...]]] = {}
    for peers in shortage.by_priority(bookings):
        for to_nothing in (False, True):
            for booking, pieces in shortage.squeezes(peers, to_nothing, at_fault):
                squeezed.setdefault(booking.commitment_id, (booking, booking.granted))
                ledger.grant(booking, pieces)

    changed = []
    for booking, before in reversed(squeezed.values()):
        offered = offer(ledger, booking, booking.schedule, now)
        ledger.grant(booking, offered.pieces)
        if [piece.profile for piece in offered.pieces] != [piece.profile for piece in before]:
            changed.append((booking, offered))
    return changed


class _Shortage:
    """Asking the ledger about each of very many bookings is slow, so they are first held against a snapshot.

    A shortage only shrinks while it is shed, so an outdated snapshot lets too many through, and never too few.
    """

    def __init__(self, ledger: Ledger, now: float) -> None:
        self._ledger = ledger
        self._now = now
        self._snapshot = ledger.overbooked(now)
        self._smallest = cache(self._find_smallest)

    def by_priority(self, bookings: Iterable[Booking]) -> list[list[Booking]]:
        if not self._snapshot:
            return []
        first = min(edges[0] for edges in self._snapshot.values())
        last = max(edges[-1] for edges in self._snapshot.values())
        involved = defaultdict(list)
        for each in bookings:
            if each.granted and each.granted[0].start < last and each.granted[-1].end > first:
                involved[each.priority].append(each)
        return [involved[priority] for priority in sorted(involved)]

    def squeezes(
        self, peers: list[Booking], to_nothing: bool, at_fault: Collection[str]
    ) -> Iterator[tuple[Booking, tuple[Piece, ...]]]:
        """The smaller grants that help, best first. Each must be booked before the next is asked for."""
        savings = [
            (each, saving) for each in peers if self._snapshot and (saving := self._squeeze(each, to_nothing)[1])
        ]
        savings.sort(key=lambda pair: (pair[0].commitment_id in at_fault, pair[1], pair[0].booked_at), reverse=True)
        misses = 0
        for booking, _ in savings:
            pieces, saving = self._squeeze(booking, to_nothing, exactly=True)
            if saving:
                yield booking, pieces
            elif (misses := misses + 1).bit_count() == 1:  # Ever more rarely, as a snapshot may be large.
                self._snapshot = self._ledger.overbooked(self._now)
                if not self._snapshot:
                    return
        if savings:
            self._snapshot = self._ledger.overbooked(self._now)

    def _squeeze(self, booking: Booking, to_nothing: bool, exactly: bool = False) -> tuple[tuple[Piece, ...], int]:
        """The booking with each overbooked piece on its smallest profile, or on none, and the most that this saves."""
        pieces, most = [], 0
        for piece, stage in zip(booking.granted, booking.schedule, strict=True):
            if (to_nothing or len(stage.modes) > 1) and (scarce := self._scarce_in(piece, exactly)):
                profile, saving = self._smallest(piece.profile, (None,) if to_nothing else tuple(stage.modes), *scarce)
                if saving:
                    piece, most = Piece(profile, piece.start, piece.end), max(most, saving)
            pieces.append(piece)
        return tuple(pieces), most

    def _scarce_in(self, piece: Piece, exactly: bool) -> list[str]:
        start, scarce = max(piece.start, self._now), []
        for resource, edges in self._snapshot.items():
            at = bisect_right(edges, start)
            if start < piece.end and (at % 2 or (at < len(edges) and edges[at] < piece.end)):
                scarce.append(resource)
        return self._ledger.overbooked_in(piece, self._now) if scarce and exactly else scarce

    def _find_smallest(
        self, profile: str | None, modes: tuple[str | None, ...], *scarce: str
    ) -> tuple[str | None, int]:
        needs, held = self._ledger.needs, self._ledger.needs(profile)
        savings = {
            each: sum(held.get(resource, 0) - needs(each).get(resource, 0) for resource in scarce)
            for each in modes
            if each is None or each in self._ledger.profiles
            # Saving one resource must not overbook another.
            if all(amount <= held.get(resource, 0) for resource, amount in needs(each).items())
        }
        return max(savings.items(), key=lambda pair: pair[1], default=(profile, 0))
