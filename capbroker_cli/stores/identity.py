"""Whose store lies at a location. Like `store_check.py`, this creates and migrates nothing."""

import asyncio
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from broker.store.store_format import SCHEMA as BROKER
from capbroker.nats.connection import CannotStart
from capbroker_runtime.store.engines import is_postgres
from capbroker_runtime.store.sqlite import store_path
from na_adapter.store.store_format import SCHEMA as ADAPTER

_ANSWER_S = 5.0


class Identity(NamedTuple):
    """`is_blank` where no service has set a store up. `broker_id` is the ID of a Broker's store that can be read."""

    is_blank: bool
    broker_id: str | None = None


async def identify(location: str) -> Identity:
    if is_postgres(location):
        return await _of_database(location)
    return await asyncio.to_thread(_of_file, store_path(location))


def _of_file(path: Path) -> Identity:
    if not path.exists():
        return Identity(is_blank=True)
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)) as connection:
            [(application_id,)] = connection.execute("PRAGMA application_id")
            ids = connection.execute("SELECT store_id FROM identity") if application_id == BROKER.application_id else ()
            return Identity(not application_id, next((each for (each,) in ids), None))
    except sqlite3.Error as error:
        raise CannotStart(f"{path}: cannot be read: {error}") from None


async def _of_database(url: str) -> Identity:
    import asyncpg

    from capbroker_runtime.store.postgres import Postgres, explain

    broker, adapter = Postgres(url, BROKER), Postgres(url, ADAPTER)
    set_up = "SELECT schemaname FROM pg_tables WHERE tablename = 'identity' AND schemaname IN ($1, $2)"
    try:
        connection = await asyncpg.connect(url, timeout=_ANSWER_S, command_timeout=_ANSWER_S)
        try:
            found = [row[0] for row in await connection.fetch(set_up, broker.namespace, adapter.namespace)]
            if broker.namespace not in found:
                return Identity(is_blank=not found)
            return Identity(False, await connection.fetchval(f"SELECT store_id FROM {broker.namespace}.identity"))
        finally:
            connection.terminate()
    except asyncpg.InsufficientPrivilegeError:  # The adapter's role need not see the Broker's store.
        return Identity(is_blank=False)
    except (OSError, asyncpg.PostgresError) as error:
        raise CannotStart(f"{broker.shown}: cannot be read: {explain(error)}") from None
