"""Takes the networks' callbacks, on HTTP/1.1 or HTTP/2, with or without TLS.

3GPP callbacks carry no credentials. So each session has its own address, with a token in it that only the network
has been told, and nothing else is answered.
"""

import asyncio
import errno
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from ssl import SSLContext
from typing import Any

from hypercorn.asyncio import serve
from hypercorn.config import Config
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from capbroker.connection import CannotStart
from na_adapter.drivers.base import Unavailable
from na_adapter.transport.documents import parse
from na_adapter.transport.settings import CallbackSettings, TlsSettings
from na_adapter.transport.tls import server_context

MAX_CALLBACK_BYTES = 64 * 1024
_READ_TIMEOUT_S = 10
# So many ended sessions' last words are still acknowledged.
_RETIRED_KEPT = 4096

# Takes what the network appended to the address, and the body, which is None unless it is JSON.
Handler = Callable[[str, Any], Awaitable[None]]


class Listener:
    def __init__(self, tls: TlsSettings | None) -> None:
        self.tls = tls
        self._handlers: dict[str, Handler] = {}
        self._retired: dict[str, None] = {}

    def expect(self, token: str, handler: Handler) -> None:
        self._handlers[token] = handler

    def retire(self, token: str) -> None:
        self._handlers.pop(token, None)
        self._retired[token] = None
        if len(self._retired) > _RETIRED_KEPT:
            del self._retired[next(iter(self._retired))]

    @asynccontextmanager
    async def serving(self, address: str) -> AsyncIterator[None]:
        config = _Config(server_context(self.tls) if self.tls else None)
        config.bind = [f"fd://{_bound(address).detach()}"]
        app = Starlette(routes=[Route("/{path:path}", self._receive, methods=["POST"])])
        stop = asyncio.Event()
        server = asyncio.create_task(serve(app, config, shutdown_trigger=stop.wait))  # type: ignore[arg-type]
        try:
            yield
        finally:
            stop.set()
            # Hypercorn raises here whatever befalls a connection that it cuts off.
            await asyncio.gather(server, return_exceptions=True)

    async def _receive(self, request: Request) -> Response:
        try:
            async with asyncio.timeout(_READ_TIMEOUT_S):
                body = await _bounded_body(request)
        except (TimeoutError, ClientDisconnect):
            return Response(status_code=408)
        if body is None:
            return Response(status_code=413)
        # A proxy may or may not strip the path that comes before the token.
        before, last = f"/{request.path_params['path'].rstrip('/')}".split("/")[-2:]
        token, suffix = (before, last) if last in ("notify", "terminate") else (last, "")
        if handler := self._handlers.get(token):
            try:
                await handler(suffix, parse(body))
            except Unavailable:
                return Response(status_code=503)
        return Response(status_code=204 if handler or token in self._retired else 404)


async def listener_for(
    settings: CallbackSettings, open_ones: dict[str, Listener], resources: AsyncExitStack
) -> Listener:
    """Domains that name the same address share one listener."""
    if settings.address not in open_ones:
        listener = Listener(settings.tls)
        await resources.enter_async_context(listener.serving(settings.address))
        open_ones[settings.address] = listener
    if open_ones[settings.address].tls != settings.tls:
        raise CannotStart(f"callbacks.tls: differs from that of another domain that listens on {settings.address}")
    return open_ones[settings.address]


def check_listener(settings: CallbackSettings) -> str:
    """A port that is taken is no fault, since the adapter may be running."""
    if settings.tls:
        server_context(settings.tls)
    try:
        _bound(settings.address).close()
    except _Taken:
        return f"{settings.address} is in use, which is right if the adapter is running"
    return f"can listen on {settings.address}; whether the network reaches {settings.url} is not tried"


class _Taken(CannotStart):
    pass


class _Config(Config):
    errorlog = logging.getLogger("hypercorn")  # Its own logger would announce the port in another format.
    include_server_header = False
    graceful_timeout = 0.5
    ssl_handshake_timeout = _READ_TIMEOUT_S
    # A core keeps its connection open, and does not repeat a callback that meets it closing.
    keep_alive_timeout = 300
    keep_alive_max_requests = 2**30

    def __init__(self, tls: SSLContext | None) -> None:
        self._tls = tls

    @property
    def ssl_enabled(self) -> bool:
        return self._tls is not None

    def create_ssl_context(self) -> SSLContext | None:
        return self._tls


def _bound(address: str) -> socket.socket:
    host, _, port = address.rpartition(":")
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        return socket.create_server((host.strip("[]"), int(port)), family=family)
    except OSError as error:
        kind = _Taken if error.errno == errno.EADDRINUSE else CannotStart
        raise kind(f"callbacks.listen: cannot listen on {address}: {error.strerror}") from None


async def _bounded_body(request: Request) -> bytes | None:
    """The excess is read and dropped: Hypercorn ends a whole HTTP/2 connection on data for an answered request."""
    body = b""
    async for chunk in request.stream():
        if len(body) <= MAX_CALLBACK_BYTES:
            body += chunk
    return body if len(body) <= MAX_CALLBACK_BYTES else None
