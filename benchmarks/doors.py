"""How the load reaches a system. Both doors are lean, as the load shares the cores with what it measures."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from itertools import count

from nats.aio.msg import Msg

from capbroker.connection import connect

# Takes a commitment's ID, a verb and a body, and returns the verdict.
Door = Callable[[str, str, bytes], Awaitable[bytes]]


@asynccontextmanager
async def nats_door(url: str) -> AsyncIterator[Door]:
    """Requests on `qos.api`, each with a `Request-Id`. If nobody listens, the answer is empty."""
    connection = await connect(url, "benchmark")
    inbox, numbers = connection.new_inbox(), count()
    waiting: dict[str, asyncio.Future[bytes]] = {}

    async def receive(reply: Msg) -> None:
        if (verdict := waiting.pop(reply.subject, None)) and not verdict.done():
            verdict.set_result(reply.data)

    async def send(commitment_id: str, verb: str, body: bytes) -> bytes:
        reply_to = f"{inbox}.{next(numbers)}"
        verdict = waiting[reply_to] = asyncio.get_running_loop().create_future()
        await connection.publish(f"qos.api.{commitment_id}.{verb}", body, reply_to, {"Request-Id": verb})
        return await verdict

    try:
        await connection.subscribe(f"{inbox}.*", cb=receive)
        yield send
    finally:
        await connection.close()
