"""Fills a stack: with live commitments through `qos.api`, and with ended ones by copying real rows."""

import asyncio
import json
import math
import os
import shutil
import sqlite3
import time
from contextlib import closing
from itertools import product
from pathlib import Path
from random import Random
from typing import Any

from benchmarks.doors import Door, connected
from benchmarks.load import (
    EXAMPLE,
    PATIENCE_S,
    TAG_LENGTH,
    TAG_LETTERS,
    Refused,
    demand,
    first_admission,
    lifecycle,
    new_id,
    repeat,
    trajectory,
)
from benchmarks.programs import CannotRun
from benchmarks.systems import SERVICES, Stack
from capbroker_schemas.fields import moment

_HOUR_S = 3600
_SHARE_ACTIVE = 0.1
_TAGS = ["".join(tag) for tag in product(TAG_LETTERS, repeat=TAG_LENGTH)]
_ORIGINALS = 1000
_BYTES_EACH = 4000


async def add_live(door: Door, count: int) -> None:
    """A tenth are active. The others start within the next twenty hours. No two have the same times."""
    random = Random(1)

    async def add(agent: str) -> None:
        commitment_id = new_id(agent)
        phases = [phase | {"duration_s": random.uniform(60, 1200)} for phase in EXAMPLE["phases"]]
        if random.random() < _SHARE_ACTIVE:
            phases[0]["duration_s"] += random.uniform(1, 4) * _HOUR_S  # It outlasts the benchmark.
            await demand(door, commitment_id, "submit", trajectory(phases=phases))
            await demand(door, commitment_id, "start")
        else:
            start_at = moment(time.time() + random.uniform(1, 20) * _HOUR_S).isoformat()
            await demand(door, commitment_id, "submit", trajectory(phases=phases, start_at=start_at))

    await repeat(count, add)


async def add_ended(stack: Stack, count: int) -> None:
    """Run some lifecycles in an empty stack, and copy every row that they leave. A million would take half an hour."""
    if (needed := count * _BYTES_EACH) > shutil.disk_usage(stack.directory).free:
        raise CannotRun(f"{count:,} ended commitments need {needed / 1e9:.0f} GB of disk; lower --ended")
    tags = _TAGS[: math.ceil(count / _ORIGINALS)]
    async with stack.door() as door:
        await repeat(count // len(tags), lambda agent: lifecycle(door, agent, tag=tags[0]))
    await check(stack, live=0)
    await stack.kill_services()
    await asyncio.gather(*(asyncio.to_thread(_multiply, stack.store(service), tags[1:]) for service in SERVICES))
    await stack.spawn_services()
    async with stack.door() as door:
        await first_admission(door)


async def check(stack: Stack, live: int) -> None:
    """Wait until the State Synchronizer counts this many on both sides, and fail if the sides differ."""
    async with connected(stack.nats.url) as connection, asyncio.timeout(PATIENCE_S):
        report: dict[str, Any] = {}
        while report.get("checked") != live or report["unreachable"]:
            await asyncio.sleep(0.2)
            report = json.loads((await connection.request("qos.admin.sync", b"", PATIENCE_S)).data)
            if report["drift"]:
                raise Refused(f"Broker and adapter are out of step: {report['findings'][:3]}")


def _multiply(store: Path, tags: list[str]) -> None:
    """Copy each commitment once for each tag, in whatever tables and columns the store has.

    The log's partition is FNV-1a modulo 16, which only the low four bits of each byte reach. All the letters of a tag
    have the same, so a copy belongs in the partition of its original.
    """
    tag_at = "instr(commitment_id, '.') + 1"
    key, untagged = f"substr(commitment_id, {tag_at})", f"substr(commitment_id, {tag_at} + {TAG_LENGTH})"
    with closing(sqlite3.connect(store, isolation_level=None)) as connection:
        connection.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -500000")
        connection.execute("CREATE TEMP TABLE tags AS SELECT value AS tag FROM json_each(?)", [json.dumps(tags)])
        for (table,) in connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
            columns = [name for (name,) in connection.execute("SELECT name FROM pragma_table_info(?)", [table])]
            if "commitment_id" in columns:
                cells = (
                    f"iif(typeof({each}) = 'text', replace({each}, {key}, tag || {untagged}), {each})"
                    for each in columns
                )
                connection.executescript(f"""
                    CREATE TEMP TABLE originals AS SELECT * FROM {table};
                    INSERT INTO {table} SELECT {", ".join(cells)} FROM originals CROSS JOIN tags;
                    DROP TABLE originals;
                """)
        connection.execute("PRAGMA journal_mode = WAL")
    with store.open("rb") as written:
        os.fsync(written.fileno())  # Or the disk would still be busy with it during the measurements.
