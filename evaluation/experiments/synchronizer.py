"""Experiment 3: what a pass of the State Synchronizer costs, and how long it holds up commands."""

import asyncio
import logging
import multiprocessing
from collections.abc import AsyncIterator, Awaitable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from math import ceil
from multiprocessing.connection import Connection, wait
from pathlib import Path
from time import perf_counter, thread_time
from typing import NamedTuple

import uvloop

from capbroker_runtime.telemetry.logs import configure_logging
from evaluation.rig.population import Population
from evaluation.rig.rig import NO_PERIODIC_PASS, Rig, open_rig, roomy_adapter, running
from evaluation.rig.timing import Timing

_PROBE_PAUSE_S = 0.002


class Cost(NamedTuple):
    clean: Timing
    drifted: Timing


class HoldUp(NamedTuple):
    """How long commands took, and the most processor time that the Broker's event loop spent without a break."""

    commands: Timing
    longest_turn_s: float


class Synchronizer(NamedTuple):
    costs: dict[int, Cost]
    # At the largest size, by what the synchronizer was doing.
    hold_ups: dict[str, HoldUp]


async def measure_synchronizer(sizes: Sequence[int], most_passes: int) -> Synchronizer:
    async with open_rig() as rig, _adapter_apart(rig), running(rig.broker(NO_PERIODIC_PASS)):
        population, costs = Population(rig), {}
        await population.found()
        for size in sizes:
            await population.grow_to(size)
            # Fewer passes as they grow longer, to keep the whole evaluation to minutes.
            passes = min(most_passes, max(3, 50_000 // size))
            clean = [await _pass(rig, size, 0) for _ in range(passes)]
            drifted = []
            for _ in range(ceil(passes / 5)):
                await population.leak(leaks := ceil(size / 10))
                drifted.append(await _pass(rig, size, leaks))
                await rig.settled()
            costs[size] = Cost(Timing.of(clean), Timing.of(drifted))

        hold_up = partial(_hold_up, rig, population.active[0])
        hold_ups = {
            "No pass": await hold_up(asyncio.sleep(costs[size].clean.p50)),
            "A clean pass": await hold_up(_pass(rig, size, 0)),
        }
        # Repairs go a few at a time, so more of them would only make this longer.
        await population.leak(leaks := ceil(size / 100))
        hold_ups["A pass with 1% drift"] = await hold_up(_pass(rig, size, leaks))
        return Synchronizer(costs, hold_ups)


async def _pass(rig: Rig, size: int, leaks: int) -> float:
    start = perf_counter()
    report = await rig.client.sync()
    duration_s = perf_counter() - start
    if (report.checked, report.drift) != (size + leaks, leaks):
        raise RuntimeError(f"a pass over {size} commitments and {leaks} leaks found {report.drift} in {report.checked}")
    return duration_s


async def _hold_up(rig: Rig, commitment_id: str, meanwhile: Awaitable[object]) -> HoldUp:
    durations, turns = [], [0.0]
    work = asyncio.ensure_future(meanwhile)

    async def watch_loop() -> None:
        while not work.done():
            start = thread_time()
            await asyncio.sleep(0.001)
            turns.append(thread_time() - start)

    watcher = asyncio.create_task(watch_loop())
    while not work.done():
        # It is refused, so it takes the whole path (log, writer, synced commit) and leaves the population as it is.
        start = perf_counter()
        await rig.agent.attempt(commitment_id, "start")
        durations.append(perf_counter() - start)
        await asyncio.sleep(_PROBE_PAUSE_S)
    await asyncio.gather(work, watcher)
    return HoldUp(Timing.of(durations), max(turns))


@asynccontextmanager
async def _adapter_apart(rig: Rig) -> AsyncIterator[None]:
    """In a process of its own, so that its work does not pass for the Broker's."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve_adapter, args=(rig.url, rig.adapter_store, theirs))
    process.start()
    theirs.close()
    try:
        await asyncio.to_thread(ours.recv)
        yield
    finally:
        ours.close()
        await asyncio.to_thread(process.join)


def _serve_adapter(url: str, store: Path, parent: Connection) -> None:
    async def serve() -> None:
        async with running(roomy_adapter(url, store)):
            parent.send("ready")
            await asyncio.to_thread(wait, [parent])  # Until the parent closes its end, or dies.

    configure_logging(logging.ERROR)
    uvloop.run(serve())
