"""The part of a migration that rewrites rows. It goes in small transactions, so a kill loses only the one under way."""

import time
from collections.abc import Awaitable, Callable, Iterable
from functools import partial

from capbroker_runtime.store.database import Database, Row, Statement, persist
from capbroker_runtime.telemetry.logs import log

_ROWS_AT_ONCE = 200
_PROGRESS_S = 2.0


async def convert_rows(
    database: Database,
    what: str,
    columns: str,
    source: str,
    convert: Callable[[list[Row]], Awaitable[Iterable[Statement]]],
) -> None:
    """Convert the rows of `SELECT columns FROM source` until none is left. With none, this costs one query.

    The statements that `convert` returns must take its rows out of `source`. Replicas that start together convert the
    same rows, and the quicker may be at work already, so the statements must change nothing if they come second.
    """
    read = partial(database.read, f"SELECT {columns} FROM {source} LIMIT {_ROWS_AT_ONCE}")

    async def step() -> int:
        if rows := await read():
            await database.write(await convert(rows))
        return len(rows)

    if not await persist(read):
        return
    [(total,)] = await persist(partial(database.read, f"SELECT count(*) FROM (SELECT 1 FROM {source}) AS old"))
    done, report_at = 0, 0.0
    while True:
        if time.monotonic() >= report_at:
            log.info("migrating the store", part=what, done=done, of=total)
            report_at = time.monotonic() + _PROGRESS_S
        if not (converted := await persist(step)):
            break
        done += converted
    log.info("migrated the store", part=what, done=done)
