"""The adapter's store: bookings, the releases that it remembers, and changes of capacity."""

from collections.abc import AsyncIterator, Iterable, Sequence
from functools import partial

from msgspec import Struct, json

from capbroker_runtime.store.database import Database, Statement, persist
from na_adapter.rules.booking import Booking
from na_adapter.rules.capacity import Change
from na_adapter.store.store_format import read_changes

# Small, so that neither side is kept from its commands for long by one page.
_PAGE = 500
_PAGE_AT_START = 2000
# In the column `policy_revision`, for one that waits in the queue, and so holds nothing.
_QUEUED = -1
# What a driver keeps in a session may be a pydantic model.
_encode = json.Encoder(enc_hook=lambda model: model.model_dump(mode="json")).encode
_decode_booking = json.Decoder(Booking).decode
_LIVE_PAGE = "FROM bookings WHERE domain = ? AND ended_at IS NULL AND commitment_id > ? ORDER BY commitment_id LIMIT ?"


class _Reservation(Struct, gc=False):
    commitment_id: str
    policy_revision: int
    status: str
    profile: str | None


class BookingRepository:
    def __init__(self, database: Database, domain: str) -> None:
        self._database = database
        self._domain = domain

    async def live(self) -> AsyncIterator[list[Booking]]:
        """Page by page, so that the event loop goes on, and leases are renewed."""
        read, after = partial(self._database.read, f"SELECT booking {_LIVE_PAGE}"), ""
        while rows := await persist(partial(read, [self._domain, after, _PAGE_AT_START])):
            bookings = [_decode_booking(row[0]) for row in rows]
            after = bookings[-1].commitment_id
            yield bookings

    async def find(self, commitment_ids: Sequence[str]) -> list[Booking]:
        sql = "SELECT booking FROM bookings WHERE domain = ? AND commitment_id = ?"
        rows = await self._database.look_up(sql, [(self._domain, each) for each in commitment_ids])
        return [_decode_booking(row[0]) for row in rows]

    async def reservations(self, after: str | None) -> bytes:
        """A `ReservationPage`, written without the model, as every pass of the State Synchronizer reads them all."""
        rows = await self._database.read(
            f"SELECT commitment_id, policy_revision, profile {_LIVE_PAGE}", [self._domain, after or "", _PAGE]
        )
        reservations = [
            _Reservation(id, revision, "applied" if profile else "reserved", profile)
            for id, revision, profile in rows
            if revision != _QUEUED
        ]
        return json.encode({"reservations": reservations, "next": rows[-1][0] if len(rows) == _PAGE else None})

    async def capacity(self) -> list[Change]:
        rows = await self._database.read("SELECT changes FROM capacity WHERE domain = ?", [self._domain])
        return read_changes(rows[0][0]) if rows else []

    def save(self, bookings: Iterable[Booking], now: float) -> Statement:
        return (
            "INSERT INTO bookings VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (domain, commitment_id) DO UPDATE SET"
            " ended_at = excluded.ended_at, policy_revision = excluded.policy_revision, profile = excluded.profile,"
            " booking = excluded.booking",
            [
                (
                    self._domain,
                    booking.commitment_id,
                    None if booking.is_live else now,
                    _QUEUED if booking.place else booking.accepted_revision,
                    booking.session.profile,
                    _encode(booking).decode(),
                )
                for booking in bookings
            ],
        )

    def save_capacity(self, changes: Sequence[Change]) -> Statement:
        sql = "INSERT INTO capacity VALUES (?, ?) ON CONFLICT (domain) DO UPDATE SET changes = excluded.changes"
        return sql, [(self._domain, _encode(changes).decode())]

    async def forget(self, ended_before: float, limit: int) -> int:
        ended = "FROM bookings WHERE ended_at < ? AND domain || '' = ?"
        rows = await self._database.read(f"SELECT commitment_id {ended} LIMIT ?", [ended_before, self._domain, limit])
        if rows:
            # The date is checked again, since a key may have come back into use meanwhile.
            sql = "DELETE FROM bookings WHERE domain = ? AND commitment_id = ? AND ended_at < ?"
            await self._database.write([(sql, [(self._domain, row[0], ended_before) for row in rows])])
        return len(rows)
