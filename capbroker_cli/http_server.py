"""The HTTP port of a running service, on loopback."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager

from hypercorn.asyncio import serve
from hypercorn.config import Config
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.routing import Route


def health_routes(is_ready: Callable[[], Awaitable[bool]]) -> list[Route]:
    """`/healthz` says that the process runs. An outage of NATS shows only in `/readyz`, as no restart would mend it."""

    async def healthz(request: Request) -> PlainTextResponse:
        return PlainTextResponse("ok\n")

    async def readyz(request: Request) -> PlainTextResponse:
        return PlainTextResponse("ready\n") if await is_ready() else PlainTextResponse("not ready\n", 503)

    return [Route("/healthz", healthz), Route("/readyz", readyz)]


@asynccontextmanager
async def serving(listener: socket.socket, routes: Sequence[Route]) -> AsyncIterator[None]:
    """Takes over a socket that is bound already, so that a taken port is found before anything starts."""
    config = Config()
    config.bind = [f"fd://{listener.detach()}"]
    config.errorlog = logging.getLogger("hypercorn")  # Its own logger would announce the port in another format.
    config.include_server_header = False
    stop = asyncio.Event()
    server = asyncio.create_task(serve(Starlette(routes=routes), config, shutdown_trigger=stop.wait))  # type: ignore[arg-type]
    try:
        yield
    finally:
        stop.set()
        await server
