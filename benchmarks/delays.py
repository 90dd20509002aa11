"""With the paper's network delays, concurrent workflows must wait side by side, and not in a queue."""

import asyncio
import time
from random import uniform

from nats.aio.msg import Msg

from benchmarks.doors import connected
from benchmarks.load import PATIENCE_S, TRAJECTORY, demand, lifecycle, new_id
from benchmarks.options import Options
from benchmarks.report import Findings, Target, figure, percentile_ms, table
from benchmarks.systems import Stack
from na_adapter.drivers.sim import WARM_S


async def delays(options: Options) -> Findings:
    applying: dict[str, asyncio.Event] = {}
    at_once_s: list[float] = []
    submits_s: list[float] = []
    applied_s: list[float] = []

    async def note(event: Msg) -> None:
        if b'"status":"applied"' in event.data and (
            applied := applying.pop(".".join(event.subject.split(".")[2:4]), None)
        ):
            applied.set()

    async def work(agent: str) -> None:
        """All submit in the same instant. From then on each starts, ends and submits again at its own pace."""
        commitment_id = new_id(agent)
        at_once_s.append(await demand(door, commitment_id, "submit", TRAJECTORY))
        await everybody.wait()
        until = time.perf_counter() + options.delays_seconds
        await asyncio.sleep(uniform(0, options.delays_seconds / 3))
        while True:
            began, applied = time.perf_counter(), applying.setdefault(commitment_id, asyncio.Event())
            await demand(door, commitment_id, "start")
            await applied.wait()
            applied_s.append(time.perf_counter() - began)
            await asyncio.sleep(uniform(options.delays_seconds / 6, options.delays_seconds / 2))
            await demand(door, commitment_id, "done")
            commitment_id = new_id(agent)
            submits_s.append(await demand(door, commitment_id, "submit", TRAJECTORY))
            if time.perf_counter() > until:
                return

    everybody = asyncio.Barrier(options.workflows)
    async with Stack(latency="measured") as stack, stack.door() as door, connected(stack.nats.url) as connection:
        await connection.subscribe("qos.evt.*.*.enforcement", cb=note)
        await lifecycle(door, "first")  # It waits for the profiles to be installed.
        async with asyncio.timeout(options.delays_seconds + PATIENCE_S), asyncio.TaskGroup() as group:
            for number in range(options.workflows):
                group.create_task(work(f"robot-{number}"))

    waits = {"`submit`": submits_s, "`start`, until applied": applied_s, "`submit`, all in one instant": at_once_s}
    rows = (
        [name, f"{len(seconds):,}", *(figure(percentile_ms(seconds, percent)) for percent in (50, 99, 100))]
        for name, seconds in waits.items()
    )
    longest_delays = max(percentile_ms(each, 99) for each in (submits_s, applied_s)) / (WARM_S[1] * 1000)
    return Findings(
        {"Delays": table([f"{options.workflows:,} workflows", "Waits", "p50, ms", "p99, ms", "Longest, ms"], rows)},
        [
            Target.under(
                "p99 wait of concurrent workflows, against the network's longest delay", longest_delays, "x", 1.5
            )
        ],
    )
