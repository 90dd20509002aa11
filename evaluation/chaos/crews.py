"""Robots that come back again and again to borrow, queue, preempt, and send heartbeats or fall silent."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from itertools import count, cycle
from random import Random
from typing import NamedTuple

from capbroker import Client, Refusal
from capbroker_schemas.commitment import Commitment
from evaluation.chaos.load import Load
from evaluation.experiments.checker import Json

# Shorter than a takeover and than the longer faults.
_HEARTBEAT_S = 2
_BEAT_S = 0.25
_TELEOPERATORS = 4
# Within the `Client`'s patience.
_WINDOW_S = 100


class Beat(NamedTuple):
    sent_at: float
    is_answered: bool


class Crews:
    def __init__(self, url: str, clients: Sequence[Client], load: Load, seed: int) -> None:
        """Heartbeats take turns among the `clients`, so that a robot's own link is never why they all go unheard."""
        self._url = url
        self._clients = clients
        self._load = load
        self._random = Random(seed)
        self._numbers = count()
        self.beats: dict[str, list[Beat]] = defaultdict(list)

    async def run(self) -> None:
        shifts: list[Callable[[], Awaitable[None]]] = [
            *2 * [partial(self._use_the_bay, "bay-full", "bay-half", "bay-low")],
            *3 * [partial(self._use_the_bay, "bay-full")],
            partial(self._use_the_bay, "bay-wide"),
            self._preempt,
            self._fall_silent,
            *_TELEOPERATORS * [self._teleoperate],
        ]
        async with asyncio.TaskGroup() as crews:
            for shift in shifts:
                crews.create_task(self._repeat(shift))

    async def _repeat(self, shift: Callable[[], Awaitable[None]]) -> None:
        while not self._load.stopping:
            await shift()
            await asyncio.sleep(self._random.uniform(0.2, 1.5))

    async def _use_the_bay(self, *modes: str) -> None:
        is_elastic = len(modes) > 1
        async with self._job("bay", _trajectory(*modes, elastic=is_elastic, start_within_s=_WINDOW_S)) as job:
            if job and await self._until(job, _is_applied):
                await asyncio.sleep(self._random.uniform(1, 4) if is_elastic else self._random.uniform(0.2, 1))

    async def _preempt(self) -> None:
        async with self._job("routine", _trajectory("dock", recovery_timeout_s=3600)) as routine:
            if routine and await self._until(routine, _is_applied):
                async with self._job("urgent", _trajectory("dock", priority=1, preempt=True)) as urgent:
                    if urgent and await self._until(urgent, _is_applied):
                        await self._until(routine, lambda it: it.degraded_since is not None)
                await self._until(routine, _is_applied)

    async def _fall_silent(self) -> None:
        """A `Client` sends heartbeats while it is open, so this robot has one of its own, which dies with it."""
        commitment_id, started = self._name("silent"), False
        if await self._load.send(commitment_id, "submit", _trajectory("telemetry", heartbeat_s=_HEARTBEAT_S)):
            with suppress(Refusal):  # NATS is away.
                async with Client(self._url) as robot:
                    started = (await robot.send(commitment_id, "start")).ok
            if not started:
                await self._load.send(commitment_id, "abort")
            await self._until(commitment_id, lambda it: it.state.ended)

    async def _teleoperate(self) -> None:
        """One job for the whole run. Beside the `Client`'s own beats, it sends some that go into the evidence."""
        trajectory = _trajectory("telemetry", heartbeat_s=_HEARTBEAT_S, recovery_timeout_s=3600)
        commitment_id, clients = self._name("teleoperated"), cycle(self._clients)
        async with asyncio.TaskGroup() as tasks:
            working = tasks.create_task(self._work_to_the_end(commitment_id, trajectory))
            while not working.done():
                tasks.create_task(self._beat(next(clients), commitment_id))
                await asyncio.sleep(_BEAT_S)

    async def _work_to_the_end(self, commitment_id: str, trajectory: Json) -> None:
        if await self._begin(commitment_id, trajectory):
            while not self._load.stopping:
                await asyncio.sleep(_BEAT_S)
            await self._load.send(commitment_id, "done")

    async def _beat(self, client: Client, commitment_id: str) -> None:
        sent_at, is_answered = time.time(), False
        with suppress(TimeoutError):
            async with asyncio.timeout(_HEARTBEAT_S):
                is_answered = (await client.send(commitment_id, "alive")).ok
        self.beats[commitment_id].append(Beat(sent_at, is_answered))

    @asynccontextmanager
    async def _job(self, agent: str, trajectory: Json) -> AsyncIterator[str | None]:
        """The ID of a job that has started, or None if it was refused."""
        commitment_id = self._name(agent)
        has_begun = await self._begin(commitment_id, trajectory)
        yield commitment_id if has_begun else None
        if has_begun:
            await self._load.send(commitment_id, "done")

    async def _begin(self, commitment_id: str, trajectory: Json) -> bool:
        send = self._load.send
        return await send(commitment_id, "submit", trajectory) and await send(commitment_id, "start")

    async def _until(self, commitment_id: str, holds: Callable[[Commitment], bool]) -> bool:
        """False if it ends first."""
        while True:
            commitment = (await self._clients[0].history(commitment_id))[-1].commitment
            assert commitment
            if holds(commitment) or commitment.state.ended:
                return holds(commitment)
            await asyncio.sleep(0.2)

    def _name(self, agent: str) -> str:
        return f"{agent}.job-{next(self._numbers)}"


def _is_applied(commitment: Commitment) -> bool:
    return commitment.enforcement.status == "applied" and commitment.enforcement.profile is not None


def _trajectory(profile: str, *fallbacks: str, **terms: object) -> Json:
    """All declare one length, which outlasts any run. None overruns, and none is due to end before an earlier one."""
    phase = {"name": "work", "profile": profile, "duration_s": 7200, "fallbacks": [{"profile": f} for f in fallbacks]}
    return {"workflow_id": "crew", "device": {"ipv4": "10.46.0.1"}, "phases": [phase], "recovery": "auto", **terms}
