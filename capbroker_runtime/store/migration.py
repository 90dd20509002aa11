"""The part of a migration that rewrites rows. It goes in small transactions, so a kill loses only the one under way."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial

from capbroker_runtime.errors import StoreError
from capbroker_runtime.store.database import Database, Row, Statement, persist, placeholders
from capbroker_runtime.telemetry.logs import log

_ROWS_AT_ONCE = 200
_PROGRESS_S = 2.0


async def convert_rows(
    database: Database,
    what: str,
    columns: str,
    source: str,
    convert: Callable[[list[Row]], Awaitable[Iterable[Statement]]],
    key: Sequence[str] = (),
    *,
    gently: bool = False,
) -> None:
    """Convert the rows of `SELECT columns FROM source` until none is left. With none, this costs one query.

    The statements that `convert` returns must take its rows out of `source`. Replicas that start together convert the
    same rows, and the quicker may be at work already, so the statements must change nothing if they come second.

    A large table needs its `key`, with which `columns` must begin. Else PostgreSQL would walk past all that is done.
    With `gently`, it rests for as long as each step took, which leaves the service half of the time.
    """
    names = ", ".join(key)
    order = f"ORDER BY {names}" if key else ""

    async def read(after: Row = ()) -> list[Row]:
        where = f"WHERE ({names}) > ({placeholders(after)})" if after else ""
        return await database.read(f"SELECT {columns} FROM {source} {where} {order} LIMIT {_ROWS_AT_ONCE}", after)

    async def step(after: Row) -> list[Row]:
        began = time.monotonic()
        if rows := await read(after):
            await database.write(await convert(rows))
        if gently:
            await asyncio.sleep(time.monotonic() - began)
        return rows

    if not await persist(read):
        return
    total = None
    with suppress(StoreError):  # Counting may take longer than a statement is allowed to.
        [(total,)] = await database.read(f"SELECT count(*) FROM {source}")
    log.info("migrating the store", part=what, done=0, of=total)
    done, reported_at, after = 0, time.monotonic(), list[object]()
    while rows := await persist(partial(step, after)):
        done, after = done + len(rows), list(rows[-1][: len(key)])
        if time.monotonic() > reported_at + _PROGRESS_S:
            log.info("migrating the store", part=what, done=done, of=total)
            reported_at = time.monotonic()
    log.info("migrated the store", part=what, done=done)
