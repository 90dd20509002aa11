"""Moves stopped SQLite stores to PostgreSQL, in one transaction that commits only once it has been read back."""

import sqlite3
from collections.abc import Iterator
from contextlib import AsyncExitStack, closing
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import asyncpg

from broker.store import conversion, store_format
from capbroker.nats.connection import CannotStart
from capbroker_cli.stores.backups import copy_store, stopped, stores_in
from capbroker_runtime.bus.outbox import split_by_lease
from capbroker_runtime.store.connections import describe
from capbroker_runtime.store.database import Row
from capbroker_runtime.store.engines import is_postgres
from capbroker_runtime.store.moved import moved_mark, refuse_if_moved
from capbroker_runtime.store.postgres import Postgres
from capbroker_runtime.store.sqlite import Sqlite

if TYPE_CHECKING:
    Connection = asyncpg.Connection[asyncpg.Record]

_TABLES = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'"
# A silent link must not hang the move, so the rows go in parts that each get an answer.
_ROWS_AT_ONCE, _ANSWER_S = 2000, 60.0


async def move_stores(source: Path, url: str) -> dict[Path, int]:
    """`source` is a store or a data folder, and is only read. Returns the number of rows of each store."""
    if not is_postgres(url):
        raise CannotStart("the target must be a URL such as postgresql://user@host/database")
    targets = {store: Postgres(url, schema) for store, schema in stores_in(source).items()}
    async with AsyncExitStack() as resources:
        copies = {}
        for store, target in targets.items():
            resources.enter_context(stopped(store))
            refuse_if_moved(store)
            # An older format is brought up to date in a copy, so that the release that wrote it still opens the file.
            folder = resources.enter_context(TemporaryDirectory(prefix=f".{store.name}.moving-", dir=store.parent))
            copy_store(store, copy := Path(folder) / store.name)
            for database in Sqlite(str(copy), target.schema), target:
                await database.open()
                try:
                    if database is not target and database.schema is store_format.SCHEMA:
                        await conversion.convert_records(database)
                        await conversion.convert_messages(database)
                finally:
                    await database.close()
            copies[store] = resources.enter_context(closing(sqlite3.connect(copy)))
            if target.schema is store_format.SCHEMA:
                split_by_lease(copies[store], store_format.lease_of)
        try:
            connection = await asyncpg.connect(url, command_timeout=_ANSWER_S)
            resources.callback(connection.terminate)
            await connection.execute("BEGIN")
            moved = {store: await _fill(connection, target, copies[store]) for store, target in targets.items()}
            # Before the commit, so that at no moment can both stores be started.
            for store, target in targets.items():
                moved_mark(store).write_text(f"{target.shown}\n")
        except (OSError, sqlite3.Error, asyncpg.PostgresError, asyncpg.InterfaceError) as error:
            for store in targets:
                moved_mark(store).unlink(missing_ok=True)
            raise CannotStart(f"nothing was moved: {describe(error)}") from None
        try:
            await connection.execute("COMMIT")
        except (OSError, asyncpg.PostgresError, asyncpg.InterfaceError) as error:
            marks = " and ".join(str(moved_mark(store)) for store in targets)
            message = f"the commit got no answer ({describe(error)}); if the target is empty, remove {marks}"
            raise CannotStart(message) from None
    return moved


async def _fill(connection: "Connection", target: Postgres, source: sqlite3.Connection) -> int:
    tables = [name for (name,) in source.execute(_TABLES)]
    await connection.execute(f"SET LOCAL search_path = {target.namespace}")
    for table in ("members", *tables):
        await connection.execute(f'LOCK TABLE "{table}"')  # A service that starts now waits, and then finds it all.
        if await connection.fetchval(f'SELECT EXISTS (SELECT FROM "{table}")'):
            raise CannotStart(
                f"{target.shown} already holds a store of the {target.schema.owner}; name another database,"
                f" or stop its users and drop the schema {target.namespace}"
            )
    return sum([await _copy_table(connection, table, source) for table in tables])


async def _copy_table(connection: "Connection", table: str, source: sqlite3.Connection) -> int:
    everything = await connection.prepare(f'SELECT * FROM "{table}"')
    columns = everything.get_attributes()
    names = ", ".join(f'"{column.name}"' for column in columns)
    is_flag = [column.type.name == "bool" for column in columns]  # SQLite has 0 and 1.
    written, read = _Tally(), _Tally()

    def rows() -> Iterator[Row]:
        for row in source.execute(f'SELECT {names} FROM "{table}"'):
            written.add(row)
            yield [
                bool(value) if flag and value is not None else value for value, flag in zip(row, is_flag, strict=True)
            ]

    unsent = rows()
    while part := list(islice(unsent, _ROWS_AT_ONCE)):
        await connection.copy_records_to_table(table, records=part)
    async for row in everything.cursor(prefetch=1000):
        read.add(tuple(row))
    if vars(read) != vars(written):
        raise CannotStart(f"nothing was moved: the table {table} did not read back as it was written")
    await connection.execute(f'ANALYZE "{table}"')
    return read.rows


class _Tally:
    """Equal for the same rows in any order. Python hashes True as it does 1."""

    def __init__(self) -> None:
        self.rows = self.hashes = 0

    def add(self, row: Row) -> None:
        self.rows += 1
        self.hashes += hash(row)
