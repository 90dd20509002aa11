"""The store that replicas share: a PostgreSQL schema for each service, so that one database can hold both."""

import asyncio
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from copy import copy
from functools import lru_cache
from itertools import count
from typing import TYPE_CHECKING, Any, Self

import asyncpg

from capbroker.nats.connection import CannotStart
from capbroker.nats.context import without_secrets
from capbroker_runtime.errors import Deposed, StoreError
from capbroker_runtime.store.database import Database, Row, Statement

if TYPE_CHECKING:
    from asyncpg.pool import PoolConnectionProxy

    Connection = PoolConnectionProxy[asyncpg.Record]

# Runs first in each transaction, and raises `Deposed` to stop it.
Fence = Callable[["Connection"], Awaitable[None]]

# What passes: the server is away, restarting, full or read-only, or has ended this transaction.
_OUTAGES = (
    OSError,
    asyncpg.InterfaceError,
    asyncpg.InternalClientError,
    asyncpg.PostgresConnectionError,
    asyncpg.OperatorInterventionError,
    asyncpg.InsufficientResourcesError,
    asyncpg.InvalidTransactionStateError,
    asyncpg.TransactionRollbackError,
    asyncpg.ObjectNotInPrerequisiteStateError,
    asyncpg.PostgresSystemError,
)
_CONNECT_S = 5.0
_STATEMENT_S = 30.0
_MIGRATION_S = 86400.0
_CLOSE_S = 2.0
# Shorter than a lease: a process that is paused in mid-transaction must not keep its locks from its successor.
_IDLE_IN_TRANSACTION_MS = 2000
_READERS, _WRITERS = 4, 4

RIGHTS = "grant it CREATE on the database or, if another role moved or set up the store, connect as that one"

_OWN_TABLES = """
CREATE TABLE IF NOT EXISTS format (version INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS members (
    member TEXT PRIMARY KEY, joined_at TIMESTAMPTZ NOT NULL, until TIMESTAMPTZ NOT NULL
);
CREATE TABLE IF NOT EXISTS leases (name TEXT PRIMARY KEY, owner TEXT, epoch BIGINT NOT NULL)
"""


class Postgres(Database):
    # Reads have a pool of their own, so that they cannot keep a commit or a lease waiting.
    _readers: "asyncpg.Pool[asyncpg.Record]"
    _writers: "asyncpg.Pool[asyncpg.Record]"
    _fence: Fence | None = None

    @property
    def namespace(self) -> str:
        return f"capbroker_{self.schema.owner.lower()}"

    @property
    def shown(self) -> str:
        """The URL's query may hold a password, too."""
        return without_secrets(self._location).partition("?")[0]

    async def open(self, if_new: CannotStart | None = None) -> None:
        self._readers, self._writers = await self._pool(_READERS), await self._pool(_WRITERS)
        try:
            async with self._writers.acquire() as connection, connection.transaction():
                if if_new and not await connection.fetchval("SELECT to_regnamespace($1)", self.namespace):
                    raise if_new
                await self._migrate(connection)
        except BaseException as error:
            await self.close()
            if isinstance(error, OSError | asyncpg.PostgresError):
                raise CannotStart(f"cannot open the store {self.shown}: {explain(error)}") from None
            if isinstance(error, ValueError | asyncpg.InterfaceError):  # Its text may quote the password.
                raise CannotStart("--store: write the URL as postgresql://user:password@host:port/database") from None
            raise

    async def close(self) -> None:
        for pool in (self._readers, self._writers):
            with suppress(*_OUTAGES):
                await asyncio.wait_for(pool.close(), _CLOSE_S)  # When cut short, it drops the connections.

    def fenced(self, fence: Fence) -> Self:
        """The same store, for an owner who must prove its right in each transaction."""
        view = copy(self)
        view._fence = fence
        return view

    async def read(self, sql: str, parameters: Row = ()) -> list[Row]:
        # A caller's cursor may hold NUL, which PostgreSQL's text cannot. The next character sorts alike among our IDs.
        parameters = [each.replace("\0", "\1") if isinstance(each, str) else each for each in parameters]
        async with self._connection(self._readers) as connection:
            return await connection.fetch(_numbered(sql), *parameters)  # type: ignore[return-value]

    async def look_up(self, sql: str, keys: Sequence[Row]) -> list[Row]:
        async with self._connection(self._writers if self._fence else self._readers) as connection:
            return await connection.fetchmany(_numbered(sql), keys)  # type: ignore[return-value]

    async def run(self, sql: str, *parameters: object) -> list[Row]:
        """One statement that is a transaction by itself, and passes no fence."""
        async with self._connection(self._writers) as connection:
            return await connection.fetch(_numbered(sql), *parameters)  # type: ignore[return-value]

    async def write(self, statements: Iterable[Statement]) -> None:
        async with self._connection(self._writers) as connection:
            await connection.execute("BEGIN")
            if self._fence:
                await self._fence(connection)
            for sql, rows in statements:
                if rows:
                    await connection.executemany(_numbered(sql), rows)
            try:
                await connection.execute("COMMIT")
            except _OUTAGES as error:
                if self._fence:
                    # It may have been committed all the same. Only a new term, which reads the store anew, can tell.
                    raise Deposed(f"a commit got no answer ({_describe(error)})") from error
                raise

    async def copy_id(self) -> str:
        """A standby that is promoted keeps both. A dump that is restored elsewhere does not."""
        [(server, database)] = await self.read(
            "SELECT system_identifier, oid FROM pg_control_system(), pg_database WHERE datname = current_database()"
        )
        return f"{server}.{database}"

    async def add_index(self, sql: str) -> None:
        async with self._connection(self._writers) as connection:
            in_turn = f"SELECT pg_advisory_xact_lock({self.schema.application_id}); {sql}"
            await connection.execute(in_turn, timeout=_MIGRATION_S)

    @asynccontextmanager
    async def _connection(self, pool: "asyncpg.Pool[asyncpg.Record]") -> AsyncIterator["Connection"]:
        try:
            async with pool.acquire() as connection:
                try:
                    yield connection
                except BaseException:
                    with suppress(asyncpg.InterfaceError):
                        connection.terminate()  # Ends its transaction without waiting for a server that may be gone.
                    raise
        except _OUTAGES as error:
            raise StoreError(_describe(error)) from error

    async def _pool(self, size: int) -> "asyncpg.Pool[asyncpg.Record]":
        return await asyncpg.create_pool(
            self._location,
            min_size=0,
            max_size=size,
            timeout=_CONNECT_S,
            command_timeout=_STATEMENT_S,
            reset=_keep_as_it_is,
            server_settings={
                "application_name": f"capbroker {self.schema.owner}",
                "search_path": self.namespace,
                "idle_in_transaction_session_timeout": str(_IDLE_IN_TRANSACTION_MS),
                # Every query is written for an index, and a plan made while a table was small would outlive that.
                "enable_seqscan": "off",
                "jit": "off",
            },
        )

    async def _migrate(self, connection: "Connection") -> None:
        if await connection.fetchval("SHOW synchronous_commit") == "off":
            raise CannotStart(f"the store {self.shown} has synchronous_commit off, and could lose a verdict; set it on")
        # Replicas that start together take turns here.
        await connection.execute("SELECT pg_advisory_xact_lock($1)", self.schema.application_id, timeout=_MIGRATION_S)
        if not await connection.fetchval("SELECT to_regnamespace($1)", self.namespace):
            await connection.execute(f"CREATE SCHEMA {self.namespace}")
        await connection.execute(_OWN_TABLES)
        version = await connection.fetchval("SELECT coalesce(max(version), 0) FROM format")
        for reached, migration in self.schema.pending(version, self.shown):
            # IDs are paged in the order of their bytes, whatever the database's own language.
            sql = migration.sql.replace(" TEXT", ' TEXT COLLATE "C"').replace(" BLOB", " BYTEA")
            await connection.execute(f"{sql}; INSERT INTO format VALUES ({reached})", timeout=_MIGRATION_S)


async def _keep_as_it_is(connection: Any) -> None:
    """The pool's own reset is a round trip after each use, to undo what we never do."""


@lru_cache(maxsize=1024)
def _numbered(sql: str) -> str:
    numbers = count(1)
    return re.sub(r"\?", lambda _: f"${next(numbers)}", sql)


def explain(error: BaseException) -> str:
    """Why a store cannot be opened, with the remedy where PostgreSQL's own words hide it."""
    if isinstance(error, asyncpg.InvalidSchemaNameError):  # The search path skips a schema that the role may not use.
        return f"this role may not use the schema; {RIGHTS}"
    if isinstance(error, asyncpg.InsufficientPrivilegeError):
        return f"{_describe(error)} to this role; {RIGHTS}"
    if isinstance(error, asyncpg.InvalidCatalogNameError):
        return f"{_describe(error)}; check its name, or make it with `createdb`"
    return _describe(error)


def _describe(error: BaseException) -> str:
    return str(error).partition("\n")[0] or "PostgreSQL did not answer in time"
