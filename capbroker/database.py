"""A service's durable store: one SQLite file, with a versioned schema and synced commits."""

import asyncio
import sqlite3
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import aiosqlite
from filelock import FileLock, Timeout

from capbroker.connection import CannotStart, without_secrets
from capbroker.logs import log
from capbroker.tail import Position

T = TypeVar("T")
Row = Sequence[Any]
# One SQL statement, and the parameters of each time that it runs.
Statement = tuple[str, Sequence[Row]]

# The last two only spare the disk: a page that many commits touch is copied once, and a freed one is not zeroed.
_PRAGMAS = """
PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 4000; PRAGMA secure_delete = FAST;
"""
_RETRY_S = 0.5
_ROWS_AT_ONCE = 128

# Every store starts with the tables that this package keeps in it.
SHARED_TABLES = """
CREATE TABLE outbox (number BIGINT PRIMARY KEY, messages BLOB NOT NULL);
CREATE TABLE positions (reader TEXT PRIMARY KEY, sequence BIGINT NOT NULL, time_ns BIGINT NOT NULL);
"""


class StoreError(Exception):
    """The store is full, locked or failing. Nothing was written, and the call may be tried again."""


@dataclass(frozen=True)
class Schema:
    """The format's version is the number of migrations applied. A released migration is never edited."""

    owner: str
    application_id: int
    migrations: Sequence[str]


class Database:
    _writer: aiosqlite.Connection
    # A connection of its own, so that a read never sees a transaction that may yet be rolled back.
    _reader: aiosqlite.Connection

    def __init__(self) -> None:
        self._resources = AsyncExitStack()

    async def open(self, location: str, schema: Schema) -> None:
        """Open or create the store, and bring its format up to date. One that is refused stays as it was."""
        path = store_path(location)
        try:
            async with AsyncExitStack() as resources:
                path.parent.mkdir(parents=True, exist_ok=True)
                sqlite3.connect(path).close()  # Where aiosqlite fails to connect, its thread can outlive the loop.
                # SQLite is asked first, as it refuses a foreign or newer file before the lock file is made.
                writer = aiosqlite.connect(path, isolation_level="IMMEDIATE", cached_statements=1024)
                self._writer = await resources.enter_async_context(writer)
                await self._version(path, schema)
                resources.enter_context(FileLock(f"{path}.lock", timeout=1, thread_local=False))
                await self._migrate(schema, await self._version(path, schema))
                self._reader = await resources.enter_async_context(aiosqlite.connect(path, isolation_level=None))
                self._resources = resources.pop_all()
        except Timeout:
            raise CannotStart(f"the store {path} is in use by another process; stop it, or name another") from None
        except (sqlite3.Error, OSError) as error:
            raise CannotStart(f"cannot open the store {path}: {error}") from None

    async def close(self) -> None:
        await self._resources.aclose()

    async def read(self, sql: str, parameters: Row = ()) -> list[Row]:
        try:
            return list(await self._reader.execute_fetchall(sql, parameters))
        except sqlite3.OperationalError as error:
            raise StoreError(str(error)) from error

    async def write(self, statements: Iterable[Statement]) -> None:
        """Run the statements in one transaction, which is on disk when this returns."""
        calls = [call for sql, rows in statements if rows for call in _calls(sql, rows)]
        try:
            # Whole, in aiosqlite's thread: no other task can come between, and a cancellation cannot cut it short.
            await self._writer._execute(_transact, self._writer._conn, calls)  # type: ignore[no-untyped-call]
        except sqlite3.OperationalError as error:
            raise StoreError(str(error)) from error

    async def position(self, reader: str) -> Position | None:
        rows = await self.read("SELECT sequence, time_ns FROM positions WHERE reader = ?", [reader])
        return Position(*rows[0]) if rows else None

    async def _version(self, path: Path, schema: Schema) -> int:
        [(application_id, version, tables)] = await self._writer.execute_fetchall(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        )
        if tables and application_id != schema.application_id:
            raise CannotStart(f"{path} is not a store of the {schema.owner}; give each service a file of its own")
        if version > len(schema.migrations):
            raise CannotStart(
                f"the store {path} has format {version}, and this release knows up to {len(schema.migrations)};"
                " run the newer release that wrote it"
            )
        return int(version)

    async def _migrate(self, schema: Schema, version: int) -> None:
        await self._writer.executescript(_PRAGMAS)
        for reached, migration in enumerate(schema.migrations[version:], version + 1):
            await self._writer.executescript(
                f"BEGIN IMMEDIATE; {migration};"
                f" PRAGMA application_id = {schema.application_id}; PRAGMA user_version = {reached}; COMMIT;"
            )


def _calls(sql: str, rows: Sequence[Row]) -> Iterator[tuple[str, Row]]:
    """An insert takes many rows at once, since after each call SQLite's thread has to win the GIL back."""
    head, values, tail = sql.partition(f"VALUES ({placeholders(rows[0])})")
    at_once = _ROWS_AT_ONCE if values else 1
    for start in range(0, len(rows), at_once):
        chunk = rows[start : start + at_once]
        more = f",{values.removeprefix('VALUES')}" * (len(chunk) - 1)
        yield f"{head}{values}{more}{tail}", [value for row in chunk for value in row]


def _transact(connection: sqlite3.Connection, calls: list[tuple[str, Row]]) -> None:
    with connection:
        for sql, parameters in calls:
            connection.execute(sql, parameters)


async def persist(attempt: Callable[[], Awaitable[T]]) -> T:
    """Repeat some work on the store until it succeeds, so that a full disk or a lock needs no restart."""
    failures = 0
    while True:
        try:
            result = await attempt()
        except StoreError as error:
            if failures % 60 == 0:
                log.error("the store is failing; retrying", reason=str(error))
            failures += 1
            await asyncio.sleep(_RETRY_S)
            continue
        if failures:
            log.info("the store works again")
        return result


def save_position(reader: str, position: Position | None) -> Statement:
    return (
        "INSERT INTO positions VALUES (?, ?, ?)"
        " ON CONFLICT (reader) DO UPDATE SET sequence = excluded.sequence, time_ns = excluded.time_ns",
        [(reader, *position)] if position else [],
    )


def placeholders(values: Sequence[object]) -> str:
    return ", ".join("?" * len(values))


def store_path(location: str) -> Path:
    path = location.removeprefix("sqlite:///")
    if "://" in path or path in ("", ":memory:"):
        raise CannotStart(f"the store {without_secrets(location)!r} is not supported; give a file's path")
    return Path(path).expanduser().resolve()
