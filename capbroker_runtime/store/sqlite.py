"""The default store: one SQLite file, which one process holds by a lock."""

import asyncio
import os
import re
import sqlite3
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AsyncExitStack, closing, contextmanager
from pathlib import Path

import aiosqlite
from filelock import BaseFileLock, FileLock, Timeout

from capbroker.nats.connection import CannotStart
from capbroker.nats.context import without_secrets
from capbroker_runtime.errors import StoreError
from capbroker_runtime.store.database import Database, Row, Schema, Statement
from capbroker_runtime.store.moved import refuse_if_moved

# The last three only spare the disk: a page that many commits touch is copied once, a freed one is not zeroed, and
# the upper pages of a large store's indexes stay in memory.
_PRAGMAS = """
PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 4000; PRAGMA secure_delete = FAST;
PRAGMA cache_size = -16000;
"""
_QUICK_COMMIT_S = 0.005
# About what making the tables takes.
_ROOM_BYTES = 2**19


class Sqlite(Database):
    """The writer's statements take microseconds, and run in the event loop: a thread would cost more than they do.

    So does a commit, while the disk is quick. On a slow one it runs in aiosqlite's thread, as does each `read`.
    """

    _writer: aiosqlite.Connection
    # A connection of its own, so that a read never sees a transaction that may yet be rolled back.
    _reader: aiosqlite.Connection

    def __init__(self, location: str, schema: Schema) -> None:
        super().__init__(location, schema)
        self._resources = AsyncExitStack()
        self._writers_turn = asyncio.Lock()
        self._last_commit_s = 0.0
        # SQLite changes this number when another program restores a backup into the file, or vacuums it.
        self._schema_version: int | None = None

    async def glance(self) -> tuple[str | None, str]:
        path, store_id, is_current = store_path(self._location), None, False
        with _refusing(path):
            if not os.access(nearest := next(each for each in (path, *path.parents) if each.exists()), os.W_OK):
                raise PermissionError(f"{nearest} cannot be written")
            if nearest != path and not nearest.is_dir():
                raise NotADirectoryError(f"{nearest} is no folder")
            if nearest == path:
                # On closing, a writer would apply the WAL that a crash left, and a reader would leave an empty WAL.
                mode = "ro" if os.path.exists(f"{path}-wal") else "rw"
                with closing(sqlite3.connect(f"{path.as_uri()}?mode={mode}", uri=True)) as connection:
                    is_current = not self.schema.pending(self._version(connection, path), path)
                    if connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'identity'").fetchone():
                        [store_id] = connection.execute("SELECT max(store_id) FROM identity").fetchone()
            if os.path.exists(f"{path}.lock"):
                with _lock(path):
                    pass
            refuse_if_moved(path)
            if not is_current:
                try_writing(nearest if nearest.is_dir() else nearest.parent)
        return store_id, await self.copy_id()

    async def open(self) -> None:
        path = store_path(self._location)
        with _refusing(path):
            async with AsyncExitStack() as resources:
                path.parent.mkdir(parents=True, exist_ok=True)
                sqlite3.connect(path).close()  # Where aiosqlite fails to connect, its thread can outlive the loop.
                # SQLite is asked first, as it refuses a foreign or newer file before the lock file is made.
                writer = aiosqlite.connect(path, isolation_level=None, check_same_thread=False)
                self._writer = await _enter(resources, writer)
                self.schema.pending(self._version(self._writer._conn, path), path)
                resources.enter_context(_lock(path))
                refuse_if_moved(path)
                await self._migrate(path)
                self._reader = await _enter(resources, aiosqlite.connect(path, isolation_level=None))
                self._resources = resources.pop_all()

    async def close(self) -> None:
        await self._resources.aclose()

    async def read(self, sql: str, parameters: Row = ()) -> list[Row]:
        try:
            return list(await self._reader.execute_fetchall(sql, parameters))
        except sqlite3.OperationalError as error:
            raise StoreError(str(error)) from error

    async def look_up(self, sql: str, keys: Sequence[Row]) -> list[Row]:
        async with self._writers_turn:
            connection = self._writer._conn
            try:
                with connection:
                    connection.execute("BEGIN")  # Else each query would take the file's locks anew.
                    return [row for key in keys for row in connection.execute(sql, key)]
            except sqlite3.OperationalError as error:
                raise StoreError(str(error)) from error

    async def write(self, statements: Iterable[Statement]) -> None:
        async with self._writers_turn:
            connection = self._writer._conn
            try:
                connection.execute("BEGIN IMMEDIATE")
                if self._schema_version not in (None, connection.execute("PRAGMA schema_version").fetchone()[0]):
                    raise StoreError("another program has rewritten the file")
                for sql, rows in statements:
                    if rows:
                        connection.executemany(sql, rows)
                if self._last_commit_s < _QUICK_COMMIT_S:
                    self._commit()
                else:
                    await self._writer._execute(self._commit)  # type: ignore[no-untyped-call]
            except BaseException as error:
                await self._writer.rollback()  # After a cancellation, this waits for the commit, which goes on.
                if isinstance(error, sqlite3.OperationalError):
                    raise StoreError(str(error)) from error
                raise

    async def add_index(self, sql: str) -> None:
        async with self._writers_turn:
            try:
                await self._writer.executescript(sql)
            except sqlite3.OperationalError as error:
                raise StoreError(str(error)) from error

    async def accept(self) -> None:
        """Take the file as it is now. Once it has been rewritten, no write succeeds until this is called again."""
        sql = "SELECT schema_version, user_version FROM pragma_schema_version, pragma_user_version"
        [(self._schema_version, version)] = await self.look_up(sql, [()])
        if version != len(self.schema.migrations):
            raise CannotStart(f"the store {self._location} now has format {version}; start the service again")

    async def was_rewritten(self) -> bool:
        return await self.look_up("PRAGMA schema_version", [()]) != [(self._schema_version,)]

    def _commit(self) -> None:
        began = time.perf_counter()
        self._writer._conn.commit()
        self._last_commit_s = time.perf_counter() - began

    def _version(self, connection: sqlite3.Connection, path: Path) -> int:
        [(application_id, version, tables)] = connection.execute(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        )
        if tables and application_id != self.schema.application_id:
            raise CannotStart(f"{path} is not a store of the {self.schema.owner}; give each service a file of its own")
        return int(version)

    async def _migrate(self, path: Path) -> None:
        await self._writer.executescript(_PRAGMAS)
        for reached, migration in self.schema.pending(self._version(self._writer._conn, path), path):
            await self._writer.executescript(
                f"BEGIN IMMEDIATE; {migration.sql};"
                f" PRAGMA application_id = {self.schema.application_id}; PRAGMA user_version = {reached};"
            )
            if migration.fill:
                await self._writer._execute(migration.fill, self._writer._conn)  # type: ignore[no-untyped-call]
            await self._writer.commit()
        # From here on, waiting for another program's lock would stall the event loop.
        await self._writer.executescript("PRAGMA busy_timeout = 0")


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    try:
        yield
    except Timeout:
        raise CannotStart(
            f"the store {path} is in use by another process; stop it, or name another. Replicas need PostgreSQL"
        ) from None
    except (sqlite3.Error, OSError) as error:
        raise CannotStart(f"cannot open the store {path}: {error}") from None


def try_writing(folder: Path) -> None:
    """Raise OSError if the disk is full. The free space that a disk reports would leave out a quota."""
    with tempfile.TemporaryFile(dir=folder) as trial:
        trial.write(os.urandom(_ROOM_BYTES))


def _lock(path: Path) -> BaseFileLock:
    return FileLock(f"{path}.lock", timeout=1, thread_local=False)


async def _enter(resources: AsyncExitStack, connection: aiosqlite.Connection) -> aiosqlite.Connection:
    """A connection that is cancelled while it opens leaves a thread that can outlive the loop. So it is finished."""
    opening = asyncio.ensure_future(resources.enter_async_context(connection))
    try:
        return await asyncio.shield(opening)
    finally:
        await opening


def store_path(location: str) -> Path:
    path = location.removeprefix("sqlite:///")
    # The last is libpq's other way to name a database, which would make a file with the password in its name.
    if "://" in path or path in ("", ":memory:") or re.search(r"(^|\s)(host|dbname|user|password)\s*=", path):
        raise CannotStart(
            f"the store {without_secrets(location)!r} is not supported; give a file's path, or a postgresql:// URL"
        )
    return Path(path).expanduser().resolve()
