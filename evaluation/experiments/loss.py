"""Experiment 2, and the sweep over K: workflows over a path that loses messages on both legs."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import NamedTuple

from broker.model.settings import BrokerSettings
from evaluation.experiments.links import LossyLink, OneAttemptLink
from evaluation.rig.agent import run_all
from evaluation.rig.rig import DOMAIN, NO_PERIODIC_PASS, TRAJECTORY, Rig, open_rig, query, running
from na_adapter.drivers.sim import SimDriver
from na_adapter.service import Adapter

SWEEP_LOSS = 0.1


class OneAttempt(NamedTuple):
    admitted: float
    before: int
    after: int
    second_pass: int


class Shipped(NamedTuple):
    admitted: float
    inconsistent: int
    dropped: int


class Sweep(NamedTuple):
    passes: int
    peak: int


async def with_one_attempt(loss: float, commitments: int, seed: int) -> OneAttempt:
    """At a loss of p, expect (1 - p)² to be admitted, and p(1 - p) to leak: reserved, with the release lost."""
    async with _trial(loss, seed, shipped=False) as trial:
        await trial.run(range(commitments))
        before = trial.inconsistent()
        await trial.synchronize()
        after = trial.inconsistent()
        return OneAttempt(trial.admitted / commitments, before, after, await trial.synchronize())


async def as_shipped(loss: float, commitments: int, seed: int) -> Shipped:
    async with _trial(loss, seed, shipped=True) as trial:
        await trial.run(range(commitments))
        return Shipped(trial.admitted / commitments, trial.inconsistent(), trial.link.dropped)


async def sweep(every: int, commitments: int, seed: int) -> Sweep:
    """A pass after every so many workflows. Between passes inconsistency only grows, so it peaks just before one."""
    passes = peak = 0
    async with _trial(SWEEP_LOSS, seed, shipped=False) as trial:
        for first in range(0, commitments, every):
            if first:
                await trial.synchronize()
                passes += 1
            await trial.run(range(first, min(first + every, commitments)))
            peak = max(peak, trial.inconsistent())
    return Sweep(passes, peak)


@dataclass
class _Trial:
    rig: Rig
    adapter: Adapter
    link: LossyLink
    admitted: int = 0

    async def run(self, numbers: range) -> None:
        await run_all(self._workflow, numbers)
        await self.rig.settled()

    async def synchronize(self) -> int:
        """One pass, and the drift that it found. As in the paper, its repairs are not lost."""
        loss, self.link.loss = self.link.loss, 0
        report = await self.rig.client.sync()
        await self.rig.settled()
        self.link.loss = loss
        if report.unreachable:
            raise RuntimeError("the adapter did not list its reservations")
        return report.drift

    def inconsistent(self) -> int:
        """How many commitments the two sides disagree about, by their stores and not by the synchronizer's word."""
        driver = self.adapter.domains[DOMAIN].driver
        assert isinstance(driver, SimDriver)
        live = query(self.rig.broker_store, "SELECT commitment_id FROM commitments WHERE ended_at IS NULL")
        held = query(self.rig.adapter_store, "SELECT commitment_id FROM bookings WHERE ended_at IS NULL")
        return len({row[0] for row in live} ^ {*(row[0] for row in held), *driver.flows})

    async def _workflow(self, number: int) -> None:
        agent, commitment_id = self.rig.agent, f"robot.job-{number}"
        if await agent.attempt(commitment_id, "submit", TRAJECTORY):
            self.admitted += 1
            await agent.enforce(commitment_id, "start")
            await agent.send(commitment_id, "done")


@asynccontextmanager
async def _trial(loss: float, seed: int, *, shipped: bool) -> AsyncIterator[_Trial]:
    async with open_rig() as rig:
        adapter = rig.adapter("measured" if shipped else "none")
        broker = rig.broker(BrokerSettings() if shipped else NO_PERIODIC_PASS)
        link = (LossyLink if shipped else OneAttemptLink)(loss, seed, broker.bus, adapter.bus)
        async with running(adapter), running(broker):
            yield _Trial(rig, adapter, link)
