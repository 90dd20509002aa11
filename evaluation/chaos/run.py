"""One run: strike each fault under load, wait for the recovery from it, and judge the evidence at the end."""

import asyncio
import time
from collections.abc import Iterable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

from capbroker import Client, Refusal
from capbroker.nats.connection import connect
from evaluation.chaos.audit import collect
from evaluation.chaos.checks import CHECKS, Evidence
from evaluation.chaos.cluster import Cluster
from evaluation.chaos.crews import Crews
from evaluation.chaos.load import Load
from evaluation.chaos.schedule import Fault
from evaluation.chaos.set_up import PATIENCE_S, Broken, SetUp
from evaluation.chaos.term_checks import TERM_CHECKS

RECOVERS = "It recovers with no operator"


@dataclass
class Outcome:
    # Each fault that struck, and the seconds that the set-up measured for it.
    recoveries: list[tuple[Fault, float]] = field(default_factory=list)
    drops: int = 0
    # None if the run broke off.
    evidence: Evidence | None = None
    breaches: dict[str, list[str]] = field(default_factory=lambda: {RECOVERS: []})

    @property
    def failures(self) -> list[str]:
        return [f"{promise}: {each}" for promise, found in self.breaches.items() for each in found]


async def run(directory: Path, faults: Iterable[Fault], seed: int, set_up: type[SetUp] = Cluster) -> Outcome:
    outcome = Outcome()
    try:
        async with AsyncExitStack() as resources:
            cluster = await resources.enter_async_context(set_up(directory))
            client = await resources.enter_async_context(Client(cluster.url, timeout_s=PATIENCE_S))
            connection = await connect(cluster.url, "chaos")
            resources.push_async_callback(connection.close)
            load = Load(client, connection, seed)
            crews, struck = Crews(cluster.url, client, load, seed), []
            async with asyncio.TaskGroup() as tasks:
                working = [tasks.create_task(load.run()), tasks.create_task(crews.run())]
                await cluster.admission(load, "the start")
                for fault in faults:
                    await asyncio.sleep(fault.after_s)
                    began = time.time()
                    outcome.recoveries.append((fault, await cluster.ride_out(fault, load)))
                    struck.append((began, time.time()))
                load.stopping = True
                await cluster.until(lambda: all(each.done() for each in working), "the robots did not finish")
            outcome.drops = load.drops
            outcome.evidence = replace(await collect(cluster, connection, load), beats=crews.beats, faults=struck)
            outcome.breaches |= await cluster.own_checks()
            cluster.check_alive()
    except* (Broken, Refusal) as group:
        outcome.breaches[RECOVERS] += map(repr, group.exceptions)
    if outcome.evidence:
        outcome.breaches |= {
            promise: list(check(outcome.evidence)) for promise, check in (CHECKS | TERM_CHECKS).items()
        }
    return outcome
