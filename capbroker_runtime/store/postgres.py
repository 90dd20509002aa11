"""The store that replicas share: a PostgreSQL schema for each service, so that one database can hold both."""

import asyncio
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from copy import copy
from functools import lru_cache
from itertools import count
from typing import TYPE_CHECKING, Self

import asyncpg

from capbroker.nats.connection import CannotStart
from capbroker.nats.context import without_secrets
from capbroker_runtime.errors import Deposed, StoreError
from capbroker_runtime.store.connections import (
    STATEMENT_S,
    Connections,
    describe,
    refuse_shared_sessions,
    require_primary,
)
from capbroker_runtime.store.database import Database, Migration, Row, Schema, Statement

if TYPE_CHECKING:
    from capbroker_runtime.store.connections import Connection

# Runs first in each transaction, and raises `Deposed` to stop it.
Fence = Callable[["Connection"], Awaitable[None]]
OnCommit = Callable[[Sequence[Statement]], None]

_MIGRATION_S = 86400.0
_READERS, _WRITERS = 4, 4
_SETTINGS = {
    # Shorter than a lease: a process that is paused in mid-transaction must not keep its locks from its successor.
    "idle_in_transaction_session_timeout": "2s",
    # The server does not learn that a silent connection was cut. These free what the connection held there.
    "statement_timeout": f"{STATEMENT_S:.0f}s",
    "tcp_keepalives_idle": "10",
    "tcp_keepalives_interval": "5",
    "tcp_keepalives_count": "4",
    # Every query is written for an index, and a plan made while a table was small would outlive that.
    "enable_seqscan": "off",
    "jit": "off",
}

RIGHTS = "grant it CREATE on the database or, if another role moved or set up the store, connect as that one"

MAY_USE = """
SELECT coalesce(
    has_schema_privilege(to_regnamespace($1), 'CREATE'), has_database_privilege(current_database(), 'CREATE')
)
"""
_COPY_ID = """
SELECT system_identifier || '.' || oid FROM pg_control_system(), pg_database WHERE datname = current_database()
"""
_OWN_TABLES = """
CREATE TABLE IF NOT EXISTS format (version INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS members (
    member TEXT PRIMARY KEY, joined_at TIMESTAMPTZ NOT NULL, until TIMESTAMPTZ NOT NULL
);
CREATE TABLE IF NOT EXISTS leases (name TEXT PRIMARY KEY, owner TEXT, epoch BIGINT NOT NULL)
"""


class Postgres(Database):
    def __init__(self, location: str, schema: Schema) -> None:
        super().__init__(location, schema)
        # Reads take turns among themselves, so that they cannot keep a commit or a lease waiting.
        self._readers, self._writers = asyncio.Semaphore(_READERS), asyncio.Semaphore(_WRITERS)
        self._fence: Fence | None = None
        self._on_commit: OnCommit | None = None
        self._one_commit_at_a_time: AbstractAsyncContextManager[None] = nullcontext()
        # Raises `StoreError` while the store may lack what was committed. An owner's own reads do not ask.
        self.before_read: Callable[[], Awaitable[None]] | None = None

    @property
    def server(self) -> str:
        """Changes when the address leads to another server, or to one that has restarted."""
        return self._connections.server

    @property
    def namespace(self) -> str:
        return f"capbroker_{self.schema.owner.lower()}"

    @property
    def shown(self) -> str:
        """The URL's query may hold a password, too."""
        return without_secrets(self._location).partition("?")[0]

    async def glance(self) -> tuple[str | None, str]:
        """The store's ID, if it has one, and its `copy_id`. This writes nothing, and refuses what `open` would."""
        try:
            async with self._first_connection() as connection:
                await self._pending(connection)
                has_id = await connection.fetchval("SELECT to_regclass('identity')")
                store_id = await connection.fetchval("SELECT store_id FROM identity") if has_id else None
                return store_id, await connection.fetchval(_COPY_ID)
        finally:
            await self.close()

    async def open(self) -> None:
        async with self._first_connection() as connection:
            await self._begin_migration(connection)
            # `to_regnamespace` would answer from a cache, which lacks what a replica made while this one waited.
            if not await connection.fetchval("SELECT 1 FROM pg_namespace WHERE nspname = $1", self.namespace):
                await connection.execute(f"CREATE SCHEMA {self.namespace}")
            await connection.execute(_OWN_TABLES)
            for reached, migration in await self._pending(connection):
                await connection.execute(f"{_translated(migration.sql)}; INSERT INTO format VALUES ({reached})")
            await connection.execute("COMMIT")

    async def close(self) -> None:
        self._connections.close()

    def fenced(self, fence: Fence, on_commit: OnCommit | None = None) -> Self:
        """The same store, for an owner who must prove its right in each transaction."""
        view = copy(self)
        view._fence, view._on_commit, view._one_commit_at_a_time = fence, on_commit, asyncio.Lock()
        view.before_read = None
        return view

    async def read(self, sql: str, parameters: Row = ()) -> list[Row]:
        # A caller's cursor may hold NUL, which PostgreSQL's text cannot. The next character sorts alike among our IDs.
        parameters = [each.replace("\0", "\1") if isinstance(each, str) else each for each in parameters]
        return await self._read(self._readers, lambda connection: connection.fetch(_numbered(sql), *parameters))

    async def look_up(self, sql: str, keys: Sequence[Row]) -> list[Row]:
        turn = self._writers if self._fence else self._readers
        return await self._read(turn, lambda connection: connection.fetchmany(_numbered(sql), keys))

    async def run(self, sql: str, *parameters: object) -> list[Row]:
        """One statement that is a transaction by itself, and passes no fence."""
        async with self._connections.use(self._writers) as connection:
            return await connection.fetch(_numbered(sql), *parameters)  # type: ignore[return-value]

    async def write(self, statements: Iterable[Statement]) -> None:
        statements, is_committing = [(sql, rows) for sql, rows in statements if rows], False
        try:
            async with self._one_commit_at_a_time:
                async with self._connections.use(self._writers) as connection:
                    await connection.execute("BEGIN")
                    if self._fence:
                        await self._fence(connection)
                    for sql, rows in statements:
                        await connection.executemany(_numbered(sql), rows)
                    is_committing = True
                    await connection.execute("COMMIT")
                if self._on_commit:
                    self._on_commit(statements)
        except StoreError as error:
            if is_committing and self._fence:
                # It may have been committed all the same. Only a new term, which reads the store anew, can tell.
                raise Deposed(f"a commit got no answer ({error})") from error
            raise

    async def copy_id(self) -> str:
        """A standby that is promoted keeps both. A dump that is restored elsewhere does not."""
        [(copy_id,)] = await self.read(_COPY_ID)
        return str(copy_id)

    async def add_index(self, sql: str) -> None:
        async with self._connections.use(self._writers, _MIGRATION_S) as connection:
            await self._begin_migration(connection)
            await connection.execute(f"{sql}; COMMIT")

    async def _read(
        self, turn: asyncio.Semaphore, fetch: Callable[["Connection"], Awaitable[list[asyncpg.Record]]]
    ) -> list[Row]:
        async with self._connections.use(turn) as connection:
            if self.before_read:
                await self.before_read()  # Only now, since a new connection may have led to another server.
            rows = await fetch(connection)
            require_primary(connection)
        return rows  # type: ignore[return-value]

    async def _begin_migration(self, connection: "Connection") -> None:
        """Replicas that start together take turns here. No pooler can take a transaction's own search path away."""
        await connection.execute(f"BEGIN; SET LOCAL statement_timeout = 0; SET LOCAL search_path = {self.namespace}")
        await connection.execute("SELECT pg_advisory_xact_lock($1)", self.schema.application_id)

    @asynccontextmanager
    async def _first_connection(self) -> AsyncIterator["Connection"]:
        """Whatever fails here refuses the start, in one line."""
        own = {"application_name": f"capbroker {self.schema.owner}", "search_path": self.namespace}
        self._connections = Connections(self._location, _SETTINGS | own)
        try:
            await refuse_shared_sessions(self._location)
            async with self._connections.use(self._writers, _MIGRATION_S) as connection:
                if await connection.fetchval("SHOW synchronous_commit") == "off":
                    raise CannotStart(
                        f"the store {self.shown} has synchronous_commit off, and could lose a verdict; set it on"
                    )
                if not await connection.fetchval(MAY_USE, self.namespace):
                    raise CannotStart(f"this role may not set up or use the store {self.shown}; {RIGHTS}")
                yield connection
        except BaseException as error:
            await self.close()
            cause = error.__cause__ if isinstance(error, StoreError) else error
            if isinstance(cause, OSError | asyncpg.PostgresError | asyncpg.InternalClientError):
                raise CannotStart(f"cannot open the store {self.shown}: {explain(cause)}") from None
            if isinstance(cause, ValueError | asyncpg.InterfaceError):  # Its text may quote the password.
                raise CannotStart("--store: write the URL as postgresql://user:password@host:port/database") from None
            raise

    async def _pending(self, connection: "Connection") -> list[tuple[int, Migration]]:
        exists = await connection.fetchval("SELECT to_regclass('format')")
        version = await connection.fetchval("SELECT max(version) FROM format") if exists else None
        return self.schema.pending(version or 0, self.shown)


def _translated(sql: str) -> str:
    """IDs are paged in the order of their bytes, whatever the database's own language."""
    return sql.replace(" TEXT", ' TEXT COLLATE "C"').replace(" BLOB", " BYTEA").replace(" WITHOUT ROWID", "")


@lru_cache(maxsize=1024)
def _numbered(sql: str) -> str:
    numbers = count(1)
    return re.sub(r"\?", lambda _: f"${next(numbers)}", sql)


def explain(error: BaseException) -> str:
    """Why a store cannot be opened, with the remedy where PostgreSQL's own words hide it."""
    if isinstance(error, asyncpg.InvalidSchemaNameError):  # The search path skips a schema that the role may not use.
        return f"this role may not use the schema; {RIGHTS}"
    if isinstance(error, asyncpg.InsufficientPrivilegeError):
        return f"{describe(error)} to this role; {RIGHTS}"
    if isinstance(error, asyncpg.InvalidCatalogNameError):
        return f"{describe(error)}; check its name, or make it with `createdb`"
    return describe(error)
