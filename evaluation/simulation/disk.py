"""The real store and its SQL, in memory, with the delays and failures of a disk."""

import asyncio
import sqlite3
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from capbroker_runtime.errors import StoreError
from capbroker_runtime.store.database import Row, Schema, Statement
from capbroker_runtime.store.sqlite import Sqlite
from evaluation.simulation.faults import Faults
from evaluation.simulation.machines import Process

_SYNC_S = 0.002


class Disk:
    """Outlives its process. It has what `Sqlite` uses of an aiosqlite connection, and never yields."""

    def __init__(self) -> None:
        self.sqlite = self._conn = sqlite3.connect(":memory:", isolation_level=None)

    async def execute_fetchall(self, sql: str, parameters: Row = ()) -> list[Any]:
        return self.sqlite.execute(sql, parameters).fetchall()

    async def executescript(self, sql: str) -> None:
        self.sqlite.executescript(sql)

    async def commit(self) -> None:
        self.sqlite.commit()

    async def rollback(self) -> None:
        self.sqlite.rollback()

    async def _execute(self, work: Callable[..., None], *arguments: object) -> None:
        work(*arguments)


class SimulatedDatabase(Sqlite):
    def __init__(
        self, disk: Disk, schema: Schema, process: Process, faults: Faults, on_commit: Callable[[list[Statement]], None]
    ) -> None:
        super().__init__("", schema)
        self._writer = self._reader = disk  # type: ignore[assignment]
        self._process = process
        self._faults = faults
        self._on_commit = on_commit

    async def glance(self) -> tuple[str | None, str]:
        has_identity = await self._reader.execute_fetchall("SELECT 1 FROM sqlite_master WHERE name = 'identity'")
        rows = list(await self._reader.execute_fetchall("SELECT store_id FROM identity")) if has_identity else []
        return rows[0][0] if rows else None, await self.copy_id()

    async def open(self) -> None:
        await self._migrate(Path())

    async def read(self, sql: str, parameters: Row = ()) -> list[Row]:
        rows = await super().read(sql, parameters)
        await asyncio.sleep(0)
        return rows

    async def write(self, statements: Iterable[Statement]) -> None:
        statements = list(statements)
        await self._may_crash()
        if self._faults.strike("store error"):
            raise StoreError("database or disk is full")
        self._on_commit(statements)
        await super().write(statements)
        await self._may_crash()

    async def _may_crash(self) -> None:
        await asyncio.sleep(_SYNC_S / 2)
        if self._faults.strike("crash at a commit"):
            self._process.kill()
        if self._process.is_dead:
            raise asyncio.CancelledError
