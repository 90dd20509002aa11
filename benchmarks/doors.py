"""How the load reaches a system. Both doors are lean, as the load shares the cores with what it measures."""

import asyncio
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager
from itertools import count
from secrets import token_hex
from zlib import crc32

from nats.aio.msg import Msg

from capbroker.nats.connection import Connection, connect

# Takes a commitment's ID, a verb and a body, and returns the verdict.
Door = Callable[[str, str, bytes], Awaitable[bytes]]

_POST = (
    b"POST /commitment/%b/%b HTTP/1.1\r\n"
    b"Host: localhost\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%b"
)
_CONTENT_LENGTH = re.compile(rb"content-length: *(\d+)", re.IGNORECASE)


@asynccontextmanager
async def connected(url: str) -> AsyncIterator[Connection]:
    connection = await connect(url, "benchmark")
    try:
        yield connection
    finally:
        await connection.close()


@asynccontextmanager
async def nats_door(url: str) -> AsyncIterator[Door]:
    """Requests on `qos.api`, each with a `Request-Id`. If nobody listens, the answer is empty."""
    inbox, numbers = f"_INBOX.{token_hex(8)}", count()
    waiting: dict[str, asyncio.Future[bytes]] = {}

    async def receive(reply: Msg) -> None:
        if (verdict := waiting.pop(reply.subject, None)) and not verdict.done():
            verdict.set_result(reply.data)

    async def send(commitment_id: str, verb: str, body: bytes) -> bytes:
        reply_to = f"{inbox}.{next(numbers)}"
        request_id = f"{verb}-{crc32(body):x}".ljust(32, "0")  # As long as the Client's.
        verdict: asyncio.Future[bytes] = asyncio.Future()
        waiting[reply_to] = verdict
        await connection.publish(f"qos.api.{commitment_id}.{verb}", body, reply_to, {"Request-Id": request_id})
        return await verdict

    async with connected(url) as connection:
        await connection.subscribe(f"{inbox}.*", cb=receive)
        yield send


@asynccontextmanager
async def http_door(port: int) -> AsyncIterator[Door]:
    """POSTs to `/commitment/<id>/<verb>`, over connections that stay open. httpx would cost as much as a peer does."""
    idle: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = []
    with ExitStack() as opened:

        async def send(commitment_id: str, verb: str, body: bytes) -> bytes:
            if not idle:
                idle.append(await asyncio.open_connection("127.0.0.1", port))
                opened.callback(idle[-1][1].close)
            reader, writer = connection = idle.pop()
            body = body or b"{}"
            writer.write(_POST % (commitment_id.encode(), verb.encode(), len(body), body))
            length = _CONTENT_LENGTH.search(await reader.readuntil(b"\r\n\r\n"))
            verdict = await reader.readexactly(int(length[1]) if length else 0)
            idle.append(connection)
            return verdict

        yield send
