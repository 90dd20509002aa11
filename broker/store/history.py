"""Rebuilds a commitment's events and verdicts from what the store keeps of them."""

from collections.abc import Awaitable, Callable, Sequence

from msgspec import Raw

from broker.model.packing import Editions, PackedEvent, PackedVerdict, unpack_event, unpack_verdict
from broker.model.record import Record
from broker.model.snapshot import Snapshot
from capbroker_runtime.errors import StoreError
from capbroker_runtime.store.database import Row

_OWN = "created_at = ? AND commitment_id = ?"
_WANTED = f"{_OWN} AND revision > ? AND revision <= ?"
# After an upgrade, some may not have been converted yet.
_EVENTS = f"""
SELECT revision, event, NULL FROM history WHERE {_WANTED}
UNION ALL SELECT revision, NULL, event FROM old_history WHERE {_WANTED} ORDER BY 1 LIMIT ?
"""


class History:
    """Up to the record's revision, whatever is committed meanwhile."""

    def __init__(self, record: Record, read: Callable[[str, Sequence[object]], Awaitable[list[Row]]]) -> None:
        self._record = record
        self._key = record.created_at, record.commitment_id
        self._read = read
        self._editions = Editions(record)

    async def events(self, after: int, limit: int) -> list[tuple[int, bytes]]:
        wanted = [*self._key, after, self._record.revision]
        rows = await self._read(_EVENTS, [*wanted, *wanted, limit])
        return [
            (revision, old.encode() if old else await self._as_json(unpack_event(packed)))
            for revision, packed, old in rows
        ]

    async def verdict(self, stored: bytes) -> bytes:
        packed = unpack_verdict(stored)
        if isinstance(packed, PackedVerdict) and isinstance(packed.shown, int):
            event = unpack_event(await self._one(f"event FROM history WHERE {_OWN} AND revision = ?", packed.shown))
            assert isinstance(event, PackedEvent)
            packed.shown = event.shown
        return await self._as_json(packed)

    async def _as_json(self, packed: PackedEvent | PackedVerdict | bytes) -> bytes:
        shown = None if isinstance(packed, bytes) else packed.shown
        if isinstance(shown, Snapshot) and shown.digest not in self._editions:
            earlier = await self._one(f"trajectory FROM editions WHERE {_OWN} AND digest = ?", shown.digest)
            self._editions.add(Raw(earlier))
        return self._editions.as_json(packed)

    async def _one(self, what: str, key: object) -> bytes:
        for (found,) in await self._read(f"SELECT {what}", [*self._key, key]):
            return bytes(found)
        raise StoreError(f"{self._record.commitment_id} was forgotten while its history was being read")
