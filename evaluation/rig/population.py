"""Fills the stores with copies of commitments that the real services made. Admitting 100,000 would take minutes."""

import asyncio
import sqlite3
from contextlib import closing
from itertools import islice
from pathlib import Path

from capbroker_runtime.store.database import placeholders
from evaluation.rig.rig import TRAJECTORY, Rig

_ACTIVE, _ENDED = "active.original", "ended.original"
REQUEST_ID = "the-submission"
# The services go on running, so their stores must not stay locked for long.
_CHUNK = 2000


class Population:
    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._leaked = 0
        self.active = [_ACTIVE]

    async def found(self) -> None:
        """Make the originals: one commitment that is active, and one that has ended."""
        agent = self._rig.agent
        for commitment_id in (_ACTIVE, _ENDED):
            await agent.send(commitment_id, "submit", TRAJECTORY, REQUEST_ID)
            await agent.enforce(commitment_id, "start")
        await agent.send(_ENDED, "done")
        await self._rig.settled()

    async def grow_to(self, size: int) -> None:
        """Add active commitments, on which both sides agree."""
        ids = [f"active.{number:07}" for number in range(len(self.active), size)]
        broker, adapter = self._rig.broker_store, self._rig.adapter_store
        await asyncio.to_thread(_copy, broker, "records", _ACTIVE, ids)
        await asyncio.to_thread(_copy, broker, "history", _ACTIVE, ids, "revision = 3")  # What the verdict showed.
        await asyncio.to_thread(_copy, broker, "commitments", _ACTIVE, ids)
        await asyncio.to_thread(_copy, broker, "idempotency", _ACTIVE, ids, "verb = 'submit'")
        await asyncio.to_thread(_copy, adapter, "bookings", _ACTIVE, ids)
        self.active += ids

    async def leak(self, count: int) -> None:
        """Add commitments that have ended in the Broker's store, and that the adapter still holds."""
        ids = [f"ended.{number:07}" for number in range(self._leaked, self._leaked + count)]
        for table in "archive", "commitments":
            await asyncio.to_thread(_copy, self._rig.broker_store, table, _ENDED, ids)
        await asyncio.to_thread(_copy, self._rig.adapter_store, "bookings", _ACTIVE, ids)
        self._leaked += count


def _copy(store: Path, table: str, original: str, ids: list[str], which: str = "true") -> None:
    with closing(sqlite3.connect(store, timeout=60)) as connection:
        [row] = connection.execute(f"SELECT * FROM {table} WHERE commitment_id = ? AND {which}", [original])
        copies = ([cell.replace(original, each) if isinstance(cell, str) else cell for cell in row] for each in ids)
        while chunk := list(islice(copies, _CHUNK)):
            with connection:
                connection.executemany(f"INSERT INTO {table} VALUES ({placeholders(row)})", chunk)
