"""Over a long run with a short retention, nothing may keep growing. With no load, next to nothing may run."""

import asyncio
import time
from functools import partial

from benchmarks import population
from benchmarks.doors import connected
from benchmarks.load import lifecycle, open_loop
from benchmarks.options import Options
from benchmarks.report import Findings, Target, figure, table
from benchmarks.sampling import growth, peaks, sampling
from benchmarks.systems import LOAD, SERVICES, Stack

_IDLE_LIVE = 100


async def soak(options: Options) -> Findings:
    async def sizes_mib() -> dict[str, float]:
        streams = await connection.jetstream().streams_info()
        return {
            **{f"Memory, {name}": mib for name, mib in stack.memory_mib().items()},
            **{f"Store, {service}": stack.store_mib(service) for service in SERVICES},
            "Streams": sum(stream.state.bytes for stream in streams) / 2**20,
        }

    seconds, retention_s = options.soak_seconds, options.soak_seconds / 20
    async with (
        Stack(retention_s=retention_s) as stack,
        stack.door() as door,
        connected(stack.nats.url) as connection,
        sampling(sizes_mib, seconds) as samples,
    ):
        await open_loop(options.soak_rate, seconds, partial(lifecycle, door))

    header = "Peak, MiB", *(f"Up to {seconds * quarter / 4:g} s" for quarter in range(1, 5)), "Growth"
    rows = ([name, *map(figure, peaks(values)), f"{growth(values):+.1f}%"] for name, values in samples.items())
    summary = f"{options.soak_rate:g} lifecycles a second, with `retention_s = {retention_s:g}`."
    return Findings(
        {"Soak": f"{table(header, rows)}\n\n{summary}"},
        [Target.under("Soak: most growth of memory, stores or streams", max(map(growth, samples.values())), "%", 10)],
    )


async def idle(options: Options) -> Findings:
    async with Stack() as stack:
        async with stack.door() as door:
            await population.add_live(door, _IDLE_LIVE)
        await asyncio.sleep(options.idle_seconds / 10)
        before, began = stack.cpu_s(), time.perf_counter()
        await asyncio.sleep(options.idle_seconds)
        after, seconds = stack.cpu_s(), time.perf_counter() - began
    shares = {name: (after[name] - before[name]) / seconds * 100 for name in after if name != LOAD}
    return Findings(
        {"Idle": table([f"{_IDLE_LIVE} live", *shares], [["% of a core", *map(figure, shares.values())]])},
        [Target.under("Idle: CPU of Broker, adapter and NATS", sum(shares.values()), "% of a core", 2)],
    )
