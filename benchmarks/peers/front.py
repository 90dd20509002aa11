# mypy: disable-error-code="import-not-found"
"""HTTP in front of a peer that has no ingress of its own."""

import asyncio
from collections.abc import Awaitable, Callable

from aiohttp import web


async def serve(port: int, command: Callable[[str, str, bytes], Awaitable[bytes]]) -> None:
    async def handle(request: web.BaseRequest) -> web.Response:
        *_, commitment_id, verb = request.path.split("/")
        return web.Response(body=await command(commitment_id, verb, await request.read()))

    runner = web.ServerRunner(web.Server(handle, access_log=None))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    print("front ready", flush=True)
    await asyncio.Event().wait()
