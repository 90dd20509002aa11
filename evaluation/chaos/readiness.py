"""Holds what /readyz says against what a robot gets. One robot after another asks for admission, all through a run."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from itertools import count
from typing import NamedTuple

from capbroker import Client
from evaluation.chaos.load import Load, small_job

_LOOK_S = 0.5


class Look(NamedTuple):
    """A look at every service's /readyz, which ended while a robot was still waiting for its verdict."""

    commitment_id: str
    at: float
    all_ready: bool


class ReadinessWatch:
    def __init__(self, clients: Sequence[Client], all_ready: Callable[[], Awaitable[bool]], load: Load) -> None:
        """A robot asks through all `clients` at once, since no service can answer for a NATS node that is cut off."""
        self._clients = clients
        self._all_ready = all_ready
        self._load = load
        self.looks: list[Look] = []

    async def run(self) -> None:
        ids = (f"canary.job-{number}" for number in count())
        async with asyncio.TaskGroup() as tasks:
            while not self._load.stopping:
                commitment_id, answered = next(ids), asyncio.Event()
                for client in self._clients:
                    tasks.create_task(self._ask(client, commitment_id, answered))
                await asyncio.sleep(_LOOK_S)
                while not answered.is_set():
                    all_ready = await self._all_ready()
                    if not answered.is_set():
                        self.looks.append(Look(commitment_id, time.time(), all_ready))
                        await asyncio.sleep(_LOOK_S)

    async def _ask(self, client: Client, commitment_id: str, answered: asyncio.Event) -> None:
        arrived = time.monotonic()
        verdict = await client.send(commitment_id, "submit", small_job())
        is_first = not answered.is_set()
        answered.set()
        if is_first and verdict.ok:
            self._load.note_admission(arrived)
            await client.send(commitment_id, "abort")
