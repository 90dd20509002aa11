"""A service's durable store, with a versioned schema and synced commits. The same SQL runs on both engines."""

import asyncio
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from secrets import token_hex
from typing import Any, NamedTuple, TypeVar

from capbroker.nats.connection import CannotStart
from capbroker_runtime.errors import StoreError
from capbroker_runtime.store.position import Position
from capbroker_runtime.telemetry.logs import log

T = TypeVar("T")
Row = Sequence[Any]
# One SQL statement, with `?` for each parameter, and the parameters of each time that it runs.
Statement = tuple[str, Sequence[Row]]

_FIRST_RETRY_S, _MAX_RETRY_S = 0.01, 0.5

# The tables that this package keeps in every store, as format 1 had them, and what format 2 made of them.
SHARED_FORMAT_1 = """
CREATE TABLE outbox (number BIGINT PRIMARY KEY, messages BLOB NOT NULL);
CREATE TABLE positions (reader TEXT PRIMARY KEY, sequence BIGINT NOT NULL, time_ns BIGINT NOT NULL);
"""
SHARED_FORMAT_2 = """
CREATE TABLE leased_outbox (
    number BIGINT NOT NULL, messages BLOB NOT NULL, lease TEXT NOT NULL, PRIMARY KEY (number, lease)
);
INSERT INTO leased_outbox SELECT number, messages, '' FROM outbox;
DROP TABLE outbox;
ALTER TABLE leased_outbox RENAME TO outbox;
CREATE UNIQUE INDEX one_identity ON identity ((store_id IS NULL));
"""


class Migration(NamedTuple):
    """`fill` does for the rows that exist what SQL cannot. It runs on SQLite alone, where format 1 was written."""

    sql: str
    fill: Callable[[sqlite3.Connection], None] | None = None


@dataclass(frozen=True)
class Schema:
    """The format's version is the number of migrations applied. A released migration is never edited."""

    owner: str
    application_id: int
    migrations: Sequence[Migration]

    def pending(self, version: int, store: object) -> list[tuple[int, Migration]]:
        """What a store of that format still needs, each with the format that it leads to."""
        if version > len(self.migrations):
            raise CannotStart(
                f"the store {store} has format {version}, and this release knows up to {len(self.migrations)};"
                " run the newer release that wrote it"
            )
        return list(enumerate(self.migrations[version:], version + 1))


class Database(ABC):
    def __init__(self, location: str, schema: Schema) -> None:
        self._location = location
        self.schema = schema

    @abstractmethod
    async def glance(self) -> tuple[str | None, str]:
        """Before `open`, and with no write: any `store_id`, and the `copy_id`. Refuses what `open` would."""

    @abstractmethod
    async def open(self) -> None:
        """Open or create the store, and bring its format up to date. One that is refused stays as it was."""

    @abstractmethod
    async def close(self) -> None: ...

    @abstractmethod
    async def read(self, sql: str, parameters: Row = ()) -> list[Row]:
        """What is committed. However long this takes, it holds up no writer."""

    @abstractmethod
    async def look_up(self, sql: str, keys: Sequence[Row]) -> list[Row]:
        """The rows that a query finds for each of the keys. It is the writer's quick way, for indexed keys only."""

    @abstractmethod
    async def write(self, statements: Iterable[Statement]) -> None:
        """Run the statements in one transaction, which is on disk when this returns."""

    @abstractmethod
    async def add_index(self, sql: str) -> None:
        """Run a `CREATE INDEX IF NOT EXISTS`, for one that only some settings need."""

    async def position(self, reader: str) -> Position | None:
        rows = await self.read("SELECT sequence, time_ns FROM positions WHERE reader = ?", [reader])
        return Position(*rows[0]) if rows else None

    async def store_id(self) -> str:
        """Tells this store from any other, and stays with it through a backup or a move."""
        while not (rows := await self.read("SELECT store_id FROM identity")):
            await self.write([("INSERT INTO identity VALUES (?) ON CONFLICT DO NOTHING", [(token_hex(8),)])])
        return str(rows[0][0])

    async def copy_id(self) -> str:
        """Tells this store from its own copies too. Only replicas can agree on it, and a file has none."""
        return token_hex(8)


async def persist(attempt: Callable[[], Awaitable[T]]) -> T:
    """Repeat some work on the store until it succeeds, so that a full disk, a lock or an outage needs no restart."""
    failures = 0
    while True:
        try:
            result = await attempt()
        except StoreError as error:
            if failures % 60 == 0:
                log.error("the store is failing; retrying", reason=str(error))
            await asyncio.sleep(min(_FIRST_RETRY_S * 2 ** min(failures, 10), _MAX_RETRY_S))
            failures += 1
            continue
        if failures:
            log.info("the store works again")
        return result


def save_positions(readers: Iterable[str], position: Position | None) -> Statement:
    return (
        "INSERT INTO positions VALUES (?, ?, ?)"
        " ON CONFLICT (reader) DO UPDATE SET sequence = excluded.sequence, time_ns = excluded.time_ns",
        [(reader, *position) for reader in readers] if position else [],
    )


def placeholders(values: Sequence[object]) -> str:
    return ", ".join("?" * len(values))
