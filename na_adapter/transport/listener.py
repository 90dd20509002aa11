"""Takes the networks' callbacks, on HTTP/1.1 or HTTP/2, with or without TLS.

3GPP callbacks carry no credentials. So each session has its own address, with a token in it that only the network
has been told, and nothing else is answered.
"""

import asyncio
import errno
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from ssl import SSLContext

from hypercorn.asyncio import serve
from hypercorn.config import Config
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from capbroker.nats.connection import CannotStart
from capbroker_runtime.tasks import wait_for
from capbroker_runtime.telemetry.logs import log
from na_adapter.api_settings import CallbackSettings, TlsSettings
from na_adapter.rules.session import Unavailable
from na_adapter.transport.callbacks import Callbacks
from na_adapter.transport.documents import parse
from na_adapter.transport.tls import server_context

MAX_CALLBACK_BYTES = 64 * 1024
_MAX_READ_BYTES = 2**20
_READ_TIMEOUT_S = 10
_BIND_AGAIN_S = 0.5


class Listener:
    def __init__(self, tls: TlsSettings | None) -> None:
        self.tls = tls
        self.recipients: list[Callbacks] = []

    @asynccontextmanager
    async def serving(self, address: str, waits_for_port: bool = False) -> AsyncIterator[None]:
        config, stop, bound = _Config(server_context(self.tls) if self.tls else None), asyncio.Event(), None
        try:
            bound = _bound(address)
        except _Taken as error:
            if not waits_for_port:
                raise
            log.warning("callbacks are not heard until their port is free", reason=str(error))
        server = asyncio.create_task(self._serve(address, bound, config, stop))
        try:
            yield
        finally:
            stop.set()
            # Hypercorn raises here whatever befalls a connection that it cuts off.
            await asyncio.gather(server, return_exceptions=True)

    async def _serve(self, address: str, bound: socket.socket | None, config: Config, stop: asyncio.Event) -> None:
        while bound is None:
            if await wait_for(stop, _BIND_AGAIN_S):
                return
            with suppress(CannotStart):
                bound = _bound(address)
        config.bind = [f"fd://{bound.detach()}"]
        app = Starlette(routes=[Route("/{path:path}", self._answer, methods=["POST"])])
        await serve(app, config, shutdown_trigger=stop.wait)  # type: ignore[arg-type]

    async def _answer(self, request: Request) -> Response:
        response = await self._receive(request)
        if self.tls and request.scope["http_version"] != "2":
            # TLS ends by agreement. A connection that idles in a caller's pool would hold up our stop for 30 s.
            response.headers["connection"] = "close"
        return response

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
        if handler := next((each.handlers[token] for each in self.recipients if token in each.handlers), None):
            try:
                await handler(suffix, parse(body))
            except Unavailable:
                return Response(status_code=503)
        return Response(status_code=204 if handler or any(token in each.retired for each in self.recipients) else 404)


def check_listener(settings: CallbackSettings) -> str:
    """A port that is taken is no fault, since the adapter may be running."""
    if settings.tls:
        server_context(settings.tls)
    try:
        _bound(settings.address).close()
    except _Taken:
        return f"{settings.address} is in use, which is right if the adapter is running"
    return f"can listen on {settings.address}; whether the network reaches {settings.url} is not tried"


def require_free(address: str) -> None:
    _bound(address).close()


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
    """Some excess is read and dropped: Hypercorn ends a whole HTTP/2 connection on data for an answered request."""
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > _MAX_READ_BYTES:
            break
    return bytes(body) if len(body) <= MAX_CALLBACK_BYTES else None
