"""The HTTP port of a running service, and who may use it."""

import asyncio
import logging
import os
import re
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from hmac import compare_digest
from ipaddress import ip_address

from hypercorn.asyncio import serve
from hypercorn.config import Config
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from capbroker.nats.connection import CannotStart

TOKEN_VARIABLE = "CAPBROKER_HTTP_TOKEN"

_TOKEN = re.compile(r"[!-~]{16,1024}")
_HOST = re.compile(r"(?:\[(?P<ipv6>[^]]+)\]|(?P<name>[^:]+))(?::[0-9]+)?")
# With Trusted Types and no policy, the browser refuses to read any string as markup.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none';"
    " form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
)
_HEADERS = [
    (b"content-security-policy", _POLICY.encode()),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"no-referrer"),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"cache-control", b"no-store"),
]


def read_token(host: str) -> str | None:
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    advice = "such as the output of `openssl rand -hex 16`"
    if token and not _TOKEN.fullmatch(token):
        raise CannotStart(f"{TOKEN_VARIABLE} must be 16 to 1024 ASCII characters with no blank, {advice}")
    if not token and not _is_loopback(host):
        raise CannotStart(f"--http-host {host} is not loopback, so it needs a token; set {TOKEN_VARIABLE}, {advice}")
    return token or None


def health_routes(
    needs_restart: Callable[[], Awaitable[bool]], obstacle: Callable[[], Awaitable[str | None]]
) -> list[Route]:
    """An outage of NATS or of a store shows only in `/readyz`, as no restart would mend it."""

    async def healthz(request: Request) -> PlainTextResponse:
        return PlainTextResponse("needs a restart\n", 503) if await needs_restart() else PlainTextResponse("ok\n")

    async def readyz(request: Request) -> PlainTextResponse:
        found = await obstacle()
        return PlainTextResponse(f"not ready: {found}\n", 503) if found else PlainTextResponse("ready\n")

    return [Route("/healthz", healthz), Route("/readyz", readyz)]


def metrics_route(scrape: Callable[[], Awaitable[bytes]]) -> Route:
    async def metrics(request: Request) -> Response:
        return Response(await scrape(), media_type="text/plain; version=0.0.4")

    return Route("/metrics", metrics)


def application(public: Sequence[Route], guarded: Sequence[Route], token: str | None) -> ASGIApp:
    """Every path but the public ones needs the token or, where there is none, must be asked for as loopback."""
    routes = Starlette(routes=[*public, *guarded])
    public_paths = {route.path for route in public}

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_HEADERS]
            await send(message)

        is_guarded = scope["type"] == "http" and scope["path"] not in public_paths
        refusal = _refusal(Headers(scope=scope), token) if is_guarded else None
        await (refusal or routes)(scope, receive, send_with_headers)

    return app


@asynccontextmanager
async def serving(listener: socket.socket, app: ASGIApp) -> AsyncIterator[asyncio.Task[None]]:
    """Takes over a socket that is bound already, so that a taken port is found before anything starts."""
    config = Config()
    config.bind = [f"fd://{listener.detach()}"]
    config.errorlog = logging.getLogger("hypercorn")  # Its own logger would announce the port in another format.
    config.include_server_header = False
    stop = asyncio.Event()
    server = asyncio.create_task(serve(app, config, shutdown_trigger=stop.wait))  # type: ignore[arg-type]
    try:
        yield server
    finally:
        stop.set()
        await server


def _refusal(headers: Headers, token: str | None) -> Response | None:
    if token:
        scheme, _, given = headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and compare_digest(given.strip().encode(), token.encode()):
            return None
        message = f"Send the service's {TOKEN_VARIABLE} as `Authorization: Bearer <token>`.\n"
        return PlainTextResponse(message, 401, {"www-authenticate": "Bearer"})
    # A web page can have its own name resolve to loopback, but it cannot hide that name.
    host = _HOST.fullmatch(headers.get("host", ""))
    if host and _is_loopback(host["ipv6"] or host["name"]):
        return None
    return PlainTextResponse(f"Ask for localhost or 127.0.0.1. Any other name needs {TOKEN_VARIABLE} set.\n", 403)


def _is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ip_address(host).is_loopback
    except ValueError:
        return False
