"""Whether a service could open a store. Unlike opening it, this creates and migrates nothing."""

import asyncio
import os
import sqlite3
from contextlib import closing
from pathlib import Path

from broker.store import store_format as broker_format
from capbroker.nats.connection import CannotStart
from capbroker_runtime.store.engines import is_postgres
from capbroker_runtime.store.moved import refuse_if_moved
from capbroker_runtime.store.sqlite import store_path
from na_adapter.store import store_format as adapter_format

_SCHEMAS = {each.application_id: each for each in (broker_format.SCHEMA, adapter_format.SCHEMA)}
_ANSWER_S = 5.0


async def check_store(location: str) -> str:
    if is_postgres(location):
        return await _inspect_database(location)
    return await asyncio.to_thread(_inspect_file, store_path(location))


async def _inspect_database(url: str) -> str:
    """Either service's role may be barred from the other's schema, so one that can be used is enough."""
    import asyncpg

    from capbroker_runtime.store.connections import refuse_shared_sessions
    from capbroker_runtime.store.postgres import MAY_USE, RIGHTS, Postgres, explain

    stores = [Postgres(url, schema) for schema in _SCHEMAS.values()]
    shown, usable, barred = stores[0].shown, [], []
    try:
        await refuse_shared_sessions(url)
        connection = await asyncpg.connect(url, timeout=_ANSWER_S, command_timeout=_ANSWER_S)
        try:
            if await connection.fetchval("SHOW synchronous_commit") == "off":
                raise CannotStart(f"{shown}: has synchronous_commit off, and could lose a verdict; set it on")
            if await connection.fetchval("SHOW transaction_read_only") == "on":
                raise CannotStart(f"{shown}: is read-only; name the primary")
            for store in stores:
                owner, table, version = store.schema.owner, f"{store.namespace}.format", None
                if not await connection.fetchval(MAY_USE, store.namespace):
                    barred.append(f"this role may not set up or use the {owner}'s")
                    continue
                if await connection.fetchval("SELECT to_regclass($1)", table):
                    version = await connection.fetchval(f"SELECT max(version) FROM {table}")
                    store.schema.pending(version, shown)
                usable.append(f"the {owner}'s store " + (f"has format {version}" if version else "can be set up"))
        finally:
            connection.terminate()
    except (OSError, asyncpg.PostgresError) as error:
        raise CannotStart(f"{shown}: cannot be read: {explain(error)}") from None
    except (ValueError, asyncpg.InterfaceError):  # Its text may quote the password.
        raise CannotStart("write the URL as postgresql://user:password@host:port/database") from None
    if not usable:
        raise CannotStart(f"{shown}: this role may not create a schema, nor use one of ours; {RIGHTS}")
    return f"{shown}: {'; '.join(usable + barred)}"


def _inspect_file(path: Path) -> str:
    try:
        directory = next(each for each in path.parents if each.exists())
        if not directory.is_dir() or not os.access(directory, os.W_OK | os.X_OK):
            raise CannotStart(f"{path}: {directory} is not a directory that can be written")
        refuse_if_moved(path)
        if not path.exists():
            return f"{path}: does not exist yet, and can be created"
        if not os.access(path, os.W_OK):
            raise CannotStart(f"{path}: cannot be written")
        # Even a reader would leave the files of a write-ahead log behind, where there are none yet.
        mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
        with closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)) as connection:
            [(application_id, version, tables, health)] = connection.execute(
                "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master), quick_check"
                " FROM pragma_application_id, pragma_user_version, pragma_quick_check(1)"
            )
    except (sqlite3.Error, OSError) as error:
        raise CannotStart(f"{path}: cannot be read: {error}") from None
    if not tables:
        return f"{path}: is empty, and can be set up"
    if (schema := _SCHEMAS.get(application_id)) is None:
        raise CannotStart(f"{path}: is not a store of the Broker or of the adapter")
    schema.pending(version, path)
    if health != "ok":
        raise CannotStart(f"{path}: is damaged: {health}")
    return f"{path}: a sound store of the {schema.owner}, format {version}"
