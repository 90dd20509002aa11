"""An agent of a comparison, in real time. Both kinds have the same work and patience, so only the asking differs."""

import asyncio
from abc import ABC, abstractmethod
from contextlib import suppress
from itertools import count
from time import monotonic

from capbroker import Client, Code, Phase, Refusal, State, Workflow
from ia_simulator.agent import NO_ROOM
from ia_simulator.scenario import Scenario
from ia_simulator.work import Work, from_each_mode

_RELEASE_S = 10.0


class Contender(ABC):
    """It is made when it arrives."""

    def __init__(self, client: Client, scenario: Scenario, index: int, pace: float, key: str) -> None:
        self.job, demand = scenario.job(index), scenario.demand(index)
        # A phase may be submitted without the earlier one that gave it its address.
        phases = [
            phase if device is demand.device else phase.model_copy(update={"device": device})
            for phase, (_, device) in zip(demand.phases, demand.places(), strict=True)
        ]
        self.work = Work(
            phases,
            [pace] * len(phases),
            monotonic(),
            scenario.patience_s,
            stop_loses_work=scenario.stop_loses_work,
        )
        self.last_refusal: str | None = None
        self._client = client
        self._scenario = scenario
        self._name = f"sim-{index + 1}"
        self._keys = (f"{key}-{attempt}" for attempt in count(1))
        shared = "workflow_id", "device", "domain", "priority", "min_confidence"
        self._terms = {name: getattr(demand, name) for name in shared} | {"recovery": "auto"}

    @abstractmethod
    async def _reserve(self) -> Workflow | None:
        """A commitment that begins with the current phase, if one can be had."""

    async def run(self) -> None:
        work = self.work
        while not work.is_complete and work.patience_left_s:
            if job := await self._reserve():
                await self._use(job)
            else:
                work.advance(monotonic())
                work.is_setting_up = False
                await asyncio.sleep(min(self._scenario.retry_s, work.patience_left_s))
            if not work.is_complete:
                work.advance(monotonic())

    async def _submit(self, phases: tuple[Phase, ...], **terms: object) -> Workflow | None:
        try:
            trajectory = self._terms | terms | {"phases": phases}
            return await self._client.submit(trajectory, agent=self._name, key=next(self._keys))
        except Refusal as refusal:
            if refusal.retryable or refusal.code not in (*NO_ROOM, Code.TIMEOUT):
                raise
            self.last_refusal = str(refusal)
            return None

    async def _use(self, job: Workflow) -> None:
        has_news = asyncio.Event()

        async def listen() -> None:
            async for _ in job.events():
                has_news.set()

        listener = asyncio.create_task(listen())
        try:
            async with job:
                await job.start()
                await self._work(job, has_news)
        except Refusal as refusal:
            if not (refusal.commitment and refusal.commitment.state.ended):
                raise
        finally:
            listener.cancel()
        if not self.work.is_complete:
            self.work.use(None, monotonic())
        # Else its next request would have to fit beside its own last one.
        with suppress(TimeoutError):
            async with asyncio.timeout(_RELEASE_S):
                await job.until(lambda commitment: commitment.enforcement.status == "released")

    async def _work(self, job: Workflow, has_news: asyncio.Event) -> None:
        work = self.work
        while not job.commitment.state.ended:
            has_news.clear()
            work.use(job.commitment.enforcement.profile, monotonic())
            if job.commitment.enforcement.status == "applied" or job.commitment.state is State.RECOVERING:
                work.is_setting_up = False
            with suppress(TimeoutError):
                async with asyncio.timeout(work.due_at - monotonic()):
                    await has_news.wait()
                continue
            if not work.profile:
                await job.abort("its agent ran out of patience")
                return
            work.end_phase(monotonic())
            work.is_setting_up = True
            if len(job.commitment.schedule) == 1:
                await job.done()
            else:
                work.use(job.commitment.enforcement.profile, monotonic())
                await job.phase(work.phase.name)


class Committing(Contender):
    """Commits to all that is left. It is elastic, queues and waits for room, unless its workflow says otherwise."""

    async def _reserve(self) -> Workflow | None:
        job, patience_s = self.job, self.work.patience_left_s
        return await self._submit(
            self.work.phases_left(),
            elastic=job.elastic or "elastic" not in job.model_fields_set,
            start_within_s=patience_s if job.start_within_s is None else min(job.start_within_s, patience_s),
            recovery_timeout_s=job.recovery_timeout_s or self._scenario.patience_s,
            preempt=job.preempt,
            heartbeat_s=job.heartbeat_s,
        )


class PhaseByPhase(Contender):
    """Asks for the current phase alone, from now, in each of its modes in turn."""

    async def _reserve(self) -> Workflow | None:
        for phase in from_each_mode(self.work.phases_left()[0]):
            if job := await self._submit((phase,)):
                return job
        return None
