"""The adapter's store: bookings, the releases that it remembers, and changes of capacity."""

from collections.abc import AsyncIterator, Iterable, Sequence
from functools import partial

from msgspec import Struct, json
from msgspec.structs import replace

from capbroker_runtime import clock
from capbroker_runtime.store.database import Database, Row, Statement, persist
from capbroker_runtime.store.migration import convert_rows
from na_adapter.rules.booking import Answer, Booking
from na_adapter.rules.capacity import Change
from na_adapter.rules.ledger import Claim
from na_adapter.rules.session import Session
from na_adapter.store.store_format import read_changes

# Small, so that neither side is kept from its commands for long by one page.
_PAGE = 500
_PAGE_AT_START = 2000
# In the column `policy_revision`, for one that waits in the queue, and so holds nothing.
_QUEUED = -1
# What a driver keeps in a session may be a pydantic model.
_encode = json.Encoder(enc_hook=lambda model: model.model_dump(mode="json")).encode
_decode_booking = json.Decoder(Booking).decode
_decode_release = json.Decoder(tuple[int, float]).decode
_LIVE = "FROM bookings WHERE domain = ? AND ended_at IS NULL"
_BY_ID = "commitment_id > ? ORDER BY commitment_id LIMIT ?"


class _Reservation(Struct, gc=False):
    commitment_id: str
    policy_revision: int
    status: str
    profile: str | None


class BookingRepository:
    def __init__(self, database: Database, domain: str) -> None:
        self._database = database
        self.domain = domain

    async def migrate(self) -> None:
        """Fill in `starts_at` where an earlier format had none."""

        async def convert(rows: list[Row]) -> list[Statement]:
            now, bookings = clock.now(), [_decode_booking(row[0]) for row in rows]
            sql = "UPDATE bookings SET starts_at = ? WHERE domain = ? AND commitment_id = ? AND starts_at = 0"
            return [(sql, [(each.idle_until(now), self.domain, each.commitment_id) for each in bookings])]

        # A domain's name is a token, so it needs no escaping.
        old = f"bookings WHERE domain = '{self.domain}' AND ended_at IS NULL AND starts_at = 0"
        await convert_rows(self._database, f"bookings of {self.domain}", "booking", old, convert)

    async def live(self) -> AsyncIterator[list[Booking]]:
        """All but those `ahead`. Page by page, so that the event loop goes on, and leases are renewed."""
        read, after = partial(self._database.read, f"SELECT booking {_LIVE} AND starts_at IS NULL AND {_BY_ID}"), ""
        while rows := await persist(partial(read, [self.domain, after, _PAGE_AT_START])):
            bookings = [_decode_booking(row[0]) for row in rows]
            after = bookings[-1].commitment_id
            yield bookings

    async def ahead(self, after: tuple[float, str], limit: int) -> list[tuple[float, Booking]]:
        """The bookings for later, each with its start, in the order of start and ID."""
        sql = (
            f"SELECT starts_at, booking {_LIVE} AND starts_at IS NOT NULL AND (starts_at, commitment_id) > (?, ?)"
            " ORDER BY starts_at, commitment_id LIMIT ?"
        )
        rows = await self._database.look_up(sql, [(self.domain, *after, limit)])
        return [(start, _decode_booking(booking)) for start, booking in rows]

    async def find(self, commitment_ids: Sequence[str]) -> list[Booking]:
        sql = "SELECT commitment_id, policy_revision, booking FROM bookings WHERE domain = ? AND commitment_id = ?"
        rows = await self._database.look_up(sql, [(self.domain, each) for each in commitment_ids])
        return [_read(*row) for row in rows]

    async def reservations(self, after: str | None) -> bytes:
        """A `ReservationPage`, written without the model, as every pass of the State Synchronizer reads them all."""
        rows = await self._database.read(
            f"SELECT commitment_id, policy_revision, profile {_LIVE} AND {_BY_ID}", [self.domain, after or "", _PAGE]
        )
        reservations = [
            _Reservation(id, revision, "applied" if profile else "reserved", profile)
            for id, revision, profile in rows
            if revision != _QUEUED
        ]
        return json.encode({"reservations": reservations, "next": rows[-1][0] if len(rows) == _PAGE else None})

    async def capacity(self) -> list[Change]:
        rows = await self._database.read("SELECT changes FROM capacity WHERE domain = ?", [self.domain])
        return read_changes(rows[0][0]) if rows else []

    async def sketch(self) -> list[Claim]:
        rows = await self._database.read("SELECT claims FROM sketches WHERE domain = ?", [self.domain])
        return json.decode(rows[0][0], type=list[Claim]) if rows else []

    def clear_ended(self, bookings: Iterable[Booking]) -> Statement:
        """Run this before `save`. SQLite reuses the room of a deleted row, but not that of a row which has shrunk."""
        sql = "DELETE FROM bookings WHERE domain = ? AND commitment_id = ?"
        return sql, [(self.domain, each.commitment_id) for each in bookings if not each.is_live]

    def save(self, bookings: Iterable[Booking], now: float) -> Statement:
        return (
            "INSERT INTO bookings VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (domain, commitment_id) DO UPDATE SET"
            " ended_at = excluded.ended_at, policy_revision = excluded.policy_revision, profile = excluded.profile,"
            " booking = excluded.booking, starts_at = excluded.starts_at",
            [
                (
                    self.domain,
                    booking.commitment_id,
                    None if booking.is_live else now,
                    _QUEUED if booking.place else booking.accepted_revision,
                    booking.session.profile,
                    _written(booking),
                    booking.idle_until(now),
                )
                for booking in bookings
            ],
        )

    def save_capacity(self, changes: Sequence[Change]) -> Statement:
        sql = "INSERT INTO capacity VALUES (?, ?) ON CONFLICT (domain) DO UPDATE SET changes = excluded.changes"
        return sql, [(self.domain, _encode(changes).decode())]

    def save_sketch(self, claims: list[Claim]) -> Statement:
        sql = "INSERT INTO sketches VALUES (?, ?) ON CONFLICT (domain) DO UPDATE SET claims = excluded.claims"
        return sql, [(self.domain, _encode(claims).decode())]

    async def forget(self, ended_before: float, limit: int) -> int:
        ended = "FROM bookings WHERE ended_at < ? AND domain || '' = ?"
        rows = await self._database.read(f"SELECT commitment_id {ended} LIMIT ?", [ended_before, self.domain, limit])
        if rows:
            # The date is checked again, since a key may have come back into use meanwhile.
            sql = "DELETE FROM bookings WHERE domain = ? AND commitment_id = ? AND ended_at < ?"
            await self._database.write([(sql, [(self.domain, row[0], ended_before) for row in rows])])
        return len(rows)


def _written(booking: Booking) -> str:
    """Of a release that has left nothing behind, two numbers say all that a later command needs."""
    if not booking.is_live:
        session = replace(booking.session, device=None, server=None, trace_id=None, traceparent=None)
        numbers = booking.serial, booking.started_at
        plain = _released(booking.commitment_id, booking.accepted_revision, *numbers)
        if replace(booking, session=session, priority=0, booked_at=0) == plain:
            return _encode(numbers).decode()
    return _encode(booking).decode()


def _read(commitment_id: str, revision: int, text: str) -> Booking:
    return _released(commitment_id, revision, *_decode_release(text)) if text[0] == "[" else _decode_booking(text)


def _released(commitment_id: str, revision: int, serial: int, started_at: float) -> Booking:
    answer = Answer(revision, ok=True)
    return Booking(Session(commitment_id), revision, answer, revision, started_at=started_at, serial=serial)
