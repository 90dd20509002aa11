"""One run: strike each fault under load, wait for the recovery from it, and judge the evidence at the end."""

import asyncio
import time
from collections.abc import Iterable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from operator import attrgetter
from pathlib import Path

from capbroker import Client, Refusal
from capbroker.nats.connection import connect
from evaluation.chaos.audit import collect
from evaluation.chaos.checks import CHECKS, Evidence, NetworkCall, Strike
from evaluation.chaos.cluster import Cluster
from evaluation.chaos.crews import Crews
from evaluation.chaos.load import ARRIVALS_PER_S, Load
from evaluation.chaos.outage_checks import OUTAGE_CHECKS
from evaluation.chaos.readiness import ReadinessWatch
from evaluation.chaos.schedule import CLOCK_STEP_S, Fault
from evaluation.chaos.set_up import PATIENCE_S, Broken, SetUp
from evaluation.chaos.term_checks import TERM_CHECKS
from evaluation.experiments.checker import Json

RECOVERS = "It recovers with no operator"


@dataclass
class Outcome:
    # Each fault that struck, and the seconds that the set-up measured for it.
    recoveries: list[tuple[Fault, float]] = field(default_factory=list)
    # None if the run broke off.
    evidence: Evidence | None = None
    breaches: dict[str, list[str]] = field(default_factory=lambda: {RECOVERS: []})

    @property
    def failures(self) -> list[str]:
        return [f"{promise}: {each}" for promise, found in self.breaches.items() for each in found]


async def run(
    directory: Path,
    faults: Iterable[Fault],
    seed: int,
    set_up: type[SetUp] = Cluster,
    arrivals_per_s: float = ARRIVALS_PER_S,
    least_s: float = 0,
) -> Outcome:
    """The robots work for `least_s`, even if the faults are over sooner."""
    outcome = Outcome()
    try:
        async with AsyncExitStack() as resources:
            cluster = await resources.enter_async_context(set_up(directory))
            client, *node_clients = [
                await resources.enter_async_context(Client(each, timeout_s=PATIENCE_S))
                for each in (cluster.robots_url, *cluster.node_urls)
            ]
            connection = await connect(cluster.url, "chaos")
            resources.push_async_callback(connection.close)
            load = Load(client, connection, seed, arrivals_per_s)
            crews = Crews(cluster.url, node_clients, load, seed)
            watch = ReadinessWatch(node_clients, cluster.is_ready, load)
            async with asyncio.TaskGroup() as tasks:
                working = [tasks.create_task(each.run()) for each in (load, crews, watch)]
                long_enough = tasks.create_task(asyncio.sleep(least_s))
                await cluster.admission(load, "the start")
                struck = [await _ride_out(cluster, load, fault, outcome) for fault in faults]
                await long_enough
                load.stopping = True
                await cluster.until(lambda: all(each.done() for each in working), "the robots did not finish")
            outcome.evidence = replace(
                await collect(cluster, connection, load),
                beats=crews.beats,
                faults=struck,
                forgotten=cluster.forgotten,
                envelopes=[(since, until) for since, until in cluster.notes("envelope")],
                calls=sorted((NetworkCall(*each) for each in cluster.notes("call")), key=attrgetter("ended")),
                drops=load.drops,
                reads=load.reads,
                looks=watch.looks,
            )
            outcome.breaches |= await cluster.own_checks()
            cluster.check_alive()
    except* (Broken, Refusal, TimeoutError) as group:
        outcome.breaches[RECOVERS] += map(repr, group.exceptions)
    if evidence := outcome.evidence:
        outcome.breaches |= {promise: list(check(evidence)) for promise, check in CHECKS.items()}
        timed = on_true_time(evidence, time.time())
        outcome.breaches |= {promise: list(check(timed)) for promise, check in (TERM_CHECKS | OUTAGE_CHECKS).items()}
    return outcome


def on_true_time(evidence: Evidence, now: float) -> Evidence:
    """Take the steps of the Broker's clock out of the times of its events."""

    def corrected(event: Json) -> Json:
        at = datetime.fromisoformat(event["at"])
        steps = round((at.timestamp() - now) / CLOCK_STEP_S)
        return event | {"at": (at - timedelta(seconds=steps * CLOCK_STEP_S)).isoformat()} if steps else event

    return replace(evidence, histories={each: list(map(corrected, it)) for each, it in evidence.histories.items()})


async def _ride_out(cluster: SetUp, load: Load, fault: Fault, outcome: Outcome) -> Strike:
    await asyncio.sleep(fault.after_s)
    began = time.time()
    cost_s = await cluster.ride_out(fault, load)
    await cluster.recovery_from(str(fault))
    outcome.recoveries.append((fault, cost_s))
    return Strike(began, time.time(), fault.kind, fault.victims)
