"""An Industrial Agent for thousands of workflows. It shares a core with the services, so it does little."""

import asyncio
import json
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

from nats.aio.msg import Msg

from capbroker import Client
from capbroker.caller import Body, refusal_of
from capbroker.nats.connection import Connection
from capbroker_schemas import subjects

T = TypeVar("T")

# Enough to fill the Broker's transactions. With many more, answers come so late that it resends.
_AT_ONCE = 100


class Agent:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._enforced: dict[str, int] = defaultdict(int)
        self._news: dict[str, asyncio.Event] = defaultdict(asyncio.Event)

    async def listen(self, connection: Connection) -> None:
        await connection.subscribe(subjects.event("*.*", "enforcement"), cb=self._hear)
        await connection.flush()

    async def attempt(self, commitment_id: str, verb: str, body: Body = None) -> bool:
        return (await self._client.send(commitment_id, verb, body)).ok

    async def send(self, commitment_id: str, verb: str, body: Body = None, request_id: str | None = None) -> int:
        """Send a command that must succeed, and return the revision that it made."""
        verdict = await self._client.send(commitment_id, verb, body, request_id=request_id)
        if not (verdict.ok and verdict.commitment):
            raise refusal_of(verdict)
        return verdict.commitment.revision

    async def enforce(self, commitment_id: str, verb: str, body: Body = None) -> None:
        """Send a command that must succeed, and wait until the network has answered it."""
        revision = await self.send(commitment_id, verb, body)
        while self._enforced[commitment_id] <= revision:
            await self._news[commitment_id].wait()

    async def _hear(self, message: Msg) -> None:
        commitment = json.loads(message.data)["commitment"]
        self._enforced[commitment["commitment_id"]] = commitment["revision"]
        if news := self._news.pop(commitment["commitment_id"], None):
            news.set()


async def run_all(work: Callable[[T], Awaitable[None]], items: Iterable[T]) -> None:
    remaining = iter(items)

    async def worker() -> None:
        for item in remaining:
            await work(item)

    async with asyncio.TaskGroup() as group:
        for _ in range(_AT_ONCE):
            group.create_task(worker())
