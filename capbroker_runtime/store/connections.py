"""A service's connections to PostgreSQL. All of them lead to the one primary, and every use of one has a bound.

asyncpg's own pool closes a connection politely, which takes as long as a silent link likes, and it knows nothing of
an address that has moved. Here one connection's failure puts the others in doubt, and one in doubt is cut.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import asyncpg

from capbroker.nats.connection import CannotStart
from capbroker_runtime.errors import StoreError

if TYPE_CHECKING:
    Connection = asyncpg.Connection[asyncpg.Record]

STATEMENT_S = 30.0
_CONNECT_S = 5.0
# After this long with no answer, the server is asked whether it is still at work on the statement.
_QUIET_S = 3.0
_UNWIND_S = 0.1
# Which of two connections asks, in an order that no rotation among a pooler's sessions keeps step with.
_POOLER_TURNS = (0, 1, 1, 0, 0, 0, 1, 0, 1, 1)

_OUTAGES = (
    # The server is away, restarting, full or read-only, or has ended this transaction.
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
    # A dump is being restored, so the tables, their keys or the rights to them are missing for now.
    asyncpg.UndefinedTableError,
    asyncpg.InvalidColumnReferenceError,
    asyncpg.InsufficientPrivilegeError,
    asyncpg.InvalidCachedStatementError,
)
_READ_ONLY = "the server is read-only; the address must lead to the primary"
_SHARED_SESSIONS = (
    "the store is behind a pooler that shares sessions, as PgBouncer does in transaction mode;"
    " set pool_mode = session for this database or user, or connect to PostgreSQL directly"
)
# A pooler refuses or drops settings that come with the login, so they are made afterwards.
_SET_UP = """
SELECT pg_backend_pid(), current_setting('transaction_read_only') = 'on',
    (SELECT pg_postmaster_start_time() || ' ' || oid FROM pg_database WHERE datname = current_database()),
    count(set_config(name, value, false))
FROM unnest($1::text[], $2::text[]) AS settings (name, value)
"""
_IS_AT_WORK = """
SELECT state = 'active' AND wait_event_type IS DISTINCT FROM 'Client' OR state_change > now() - interval '1 s'
FROM pg_stat_activity WHERE pid = $1
"""


class _Session(NamedTuple):
    connection: "Connection"
    pid: int
    server: str
    generation: int


class Connections:
    def __init__(self, url: str, settings: Mapping[str, str]) -> None:
        self._url = url
        self._settings = settings
        # Used in turn, so that none is idle for long enough to be forgotten by a firewall.
        self._idle: deque[_Session] = deque()
        self._generation = 0
        self._is_closed = False
        # Where the newest connection led. A restart, a promotion or a new database under the old name changes it.
        self.server = ""

    def close(self) -> None:
        self._is_closed = True
        self._doubt_all()

    @asynccontextmanager
    async def use(self, turn: asyncio.Semaphore, limit_s: float = STATEMENT_S) -> AsyncIterator["Connection"]:
        """Raises `StoreError` for whatever may pass. The limit includes the wait for the turn."""
        try:
            async with asyncio.timeout(limit_s) as bound, turn:
                session = await self._session()
                watch = asyncio.create_task(self._end_if_silent(session, bound))
                try:
                    yield session.connection
                    if session.server != self.server:
                        raise ConnectionError("the address has moved to another server")
                except BaseException as error:
                    session.connection.terminate()  # Ends its transaction without waiting for the server.
                    if isinstance(error, (*_OUTAGES, asyncio.CancelledError)):
                        self._doubt_all()
                    raise
                finally:
                    watch.cancel()
                if session.generation == self._generation:
                    self._idle.append(session)
                else:
                    session.connection.terminate()
        except _OUTAGES as error:
            raise StoreError(describe(error)) from error
        except (asyncpg.InvalidSQLStatementNameError, asyncpg.DuplicatePreparedStatementError):
            raise CannotStart(_SHARED_SESSIONS) from None

    def _doubt_all(self) -> None:
        """A connection that is in use is cut when it comes back."""
        self._generation += 1
        while self._idle:
            self._idle.pop().connection.terminate()

    async def _session(self) -> _Session:
        if self._is_closed:
            raise ConnectionError("the store is closed")
        while self._idle:
            if not (session := self._idle.popleft()).connection.is_closed():
                return session
        try:
            async with asyncio.timeout(_CONNECT_S), AsyncExitStack() as on_failure:
                connection = await _connect(self._url)
                on_failure.callback(connection.terminate)
                [(pid, is_read_only, server, _)] = await connection.fetch(
                    _SET_UP, list(self._settings), list(self._settings.values())
                )
                if is_read_only:
                    raise ConnectionError(_READ_ONLY)
                on_failure.pop_all()
        except asyncpg.PostgresError as error:  # Whatever keeps a role from logging in, an operator may lift it.
            raise StoreError(describe(error)) from error
        if server != self.server:
            self.server = server
            self._doubt_all()
        return _Session(connection, pid, server, -1 if self._is_closed else self._generation)

    async def _end_if_silent(self, session: _Session, bound: asyncio.Timeout) -> None:
        """Only the server can tell a slow statement from a dead link, and only over a new connection."""
        is_at_work = True
        while is_at_work:
            await asyncio.sleep(_QUIET_S)
            is_at_work = False
            with suppress(*_OUTAGES, asyncpg.PostgresError):
                async with _briefly(self._url) as connection:
                    is_at_work = await connection.fetchval(_IS_AT_WORK, session.pid)
        if not bound.expired():
            bound.reschedule(0)
        # Amid a batch of rows, asyncpg swallows that cancellation and goes on waiting for the answer.
        await asyncio.sleep(_UNWIND_S)
        session.connection.terminate()


def require_primary(connection: "Connection") -> None:
    """Call this after a read. A server that is made read-only keeps its connections, and says so with an answer."""
    if getattr(connection.get_settings(), "default_transaction_read_only", None) == "on":
        raise ConnectionError(_READ_ONLY)


async def refuse_shared_sessions(url: str) -> None:
    """A pooler makes up the process ID that it greets with. One that shares sessions also mixes up the real ones."""
    async with _briefly(url) as one:
        if await one.fetchval("SELECT pg_backend_pid()") == one.get_server_pid():
            return
        async with _briefly(url) as other:
            pairs = {(turn, await (one, other)[turn].fetchval("SELECT pg_backend_pid()")) for turn in _POOLER_TURNS}
    if not len(pairs) == len({pid for _, pid in pairs}) == 2:
        raise CannotStart(_SHARED_SESSIONS)


def describe(error: BaseException) -> str:
    if isinstance(error, asyncpg.TargetServerAttributeNotMatched):
        return _READ_ONLY
    return str(error).partition("\n")[0] or "PostgreSQL did not answer in time"


@asynccontextmanager
async def _briefly(url: str) -> AsyncIterator["Connection"]:
    """A connection that leaves nothing behind in its session."""
    async with asyncio.timeout(_CONNECT_S):
        connection = await _connect(url, statement_cache_size=0)
        try:
            yield connection
        finally:
            connection.terminate()


async def _connect(url: str, **options: Any) -> "Connection":
    if "," in url.rpartition("@")[2]:  # Of several hosts, the primary.
        options["target_session_attrs"] = "read-write"
    connection: Connection = await asyncpg.connect(url, **options)
    return connection
