"""The read-only requests. They see what is committed, so they agree with every verdict already given."""

from broker.model import wire
from broker.rules.decide import unknown_commitment
from broker.store.commitment_repository import CommitmentRepository
from capbroker_schemas.commands import HistoryQuery, ListQuery
from capbroker_schemas.limits import MAX_PAGE_BYTES

# Records are read a few at a time, since a page of large ones is full long before its limit.
_CHUNK = 50


class Queries:
    def __init__(self, repository: CommitmentRepository) -> None:
        self._repository = repository

    async def get(self, commitment_id: str) -> bytes:
        record = (await self._repository.records([commitment_id])).get(commitment_id)
        if record is None:
            raise unknown_commitment(commitment_id)
        return wire.encode(wire.verdict(record))

    async def history(self, commitment_id: str, query: HistoryQuery) -> bytes:
        page = _Page("events", query.limit)
        after = query.after or 0
        while rows := await self._repository.history(commitment_id, after, _CHUNK):
            if not all(page.add(revision, event) for revision, event in rows) or len(rows) < _CHUNK:
                break
            after = rows[-1][0]
        if not page.items and not await self._repository.history(commitment_id, 0, 1):
            raise unknown_commitment(commitment_id)
        return page.encode()

    async def list(self, agent: str | None, query: ListQuery) -> bytes:
        page = _Page("commitments", query.limit)
        after = query.after or ""
        while ids := await self._repository.page(agent, query.state, after, _CHUNK):
            records = await self._repository.records(ids)
            if not all(page.add(each, bytes(wire.commitment(records[each]))) for each in ids if each in records):
                break
            after = ids[-1]
        return page.encode()


class _Page:
    def __init__(self, name: str, limit: int) -> None:
        self._name = name
        self._limit = limit
        self._bytes = 0
        self._last: str | int | None = None
        self._next: str | int | None = None
        self.items: list[bytes] = []

    def add(self, cursor: str | int, item: bytes) -> bool:
        """False, and the item is left for the next page, once this one is full."""
        if self.items and (len(self.items) == self._limit or self._bytes + len(item) > MAX_PAGE_BYTES):
            self._next = self._last
            return False
        self.items.append(item)
        self._bytes += len(item)
        self._last = cursor
        return True

    def encode(self) -> bytes:
        items = b",".join(self.items)
        return b'{"ok":true,"%b":[%b],"next":%b}' % (self._name.encode(), items, wire.encode(self._next))
