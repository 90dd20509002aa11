"""What an ended lifecycle leaves on disk: in the two stores, and in the streams."""

import sqlite3
from collections.abc import Awaitable, Callable
from contextlib import closing
from functools import partial

from benchmarks import population
from benchmarks.doors import Door
from benchmarks.load import EXAMPLE, demand, first_admission, lifecycle, new_id, repeat, trajectory
from benchmarks.options import Options
from benchmarks.report import Findings, Target, figure, table
from benchmarks.systems import SERVICES, Stack

_PRAGMAS = "page_count", "freelist_count", "page_size"


async def disk(options: Options) -> Findings:
    many = await _growth_kb(lambda door: repeat(options.lifecycles, partial(lifecycle, door)))
    short_kb = {name: size / options.lifecycles for name, size in many.items()}
    long_kb = await _growth_kb(partial(_long_lifecycle, count=options.phases))
    del long_kb["streams"]  # It does not fill their blocks, so little of it is compressed.
    rows = [
        [f"The example, a mean of {options.lifecycles:,}", *map(figure, short_kb.values())],
        [f"{options.phases} phases", *map(figure, long_kb.values()), ""],
    ]
    return Findings(
        {"Disk": table(["kB for an ended lifecycle", "Broker's store", "Adapter's store", "Streams"], rows)},
        [
            Target.under("Both stores, for an ended lifecycle", sum(short_kb[each] for each in SERVICES), "kB", 4, 2),
            Target.under("Streams on disk, for the same", short_kb["streams"], "kB", 4, 2),
            Target.under("Both stores, for a lifecycle of many phases", sum(long_kb.values()) / 1e3, "MB", 5, 1),
        ],
    )


async def _growth_kb(work: Callable[[Door], Awaitable[None]]) -> dict[str, float]:
    async with Stack() as stack, stack.door() as door:
        await first_admission(door)
        before = await _bytes_used(stack)
        await work(door)
        return {name: (size - before[name]) / 1e3 for name, size in (await _bytes_used(stack)).items()}


async def _long_lifecycle(door: Door, count: int) -> None:
    """The example's phases over and over, each entered as soon as the last has its verdict."""
    phases = [EXAMPLE["phases"][each % len(EXAMPLE["phases"])] | {"name": f"phase-{each}"} for each in range(count)]
    commitment_id = new_id("robot")
    await demand(door, commitment_id, "submit", trajectory(phases=phases))
    await demand(door, commitment_id, "start")
    for phase in phases[1:]:
        await demand(door, commitment_id, "phase", b'{"phase":"%b"}' % phase["name"].encode())
    await demand(door, commitment_id, "done")


async def _bytes_used(stack: Stack) -> dict[str, int]:
    """Of a store, every page that is in use counts whole. Free pages and the write-ahead log are used again."""
    await population.check(stack, live=0)
    used = {}
    for service in SERVICES:
        with closing(sqlite3.connect(stack.store(service))) as store:
            pages, free, size = (store.execute(f"PRAGMA {each}").fetchone()[0] for each in _PRAGMAS)
            used[service] = (pages - free) * size
    return used | {"streams": stack.streams_bytes()}
