"""A bounded set of connections to one server, which says of each failure whether the request may have arrived."""

import asyncio
from collections.abc import Callable
from contextlib import aclosing
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from ssl import SSLContext
from typing import Any

import httpx
from h2.exceptions import H2Error

from capbroker_runtime import clock
from na_adapter.rules.session import Unavailable
from na_adapter.transport.documents import parse

_MAX_ANSWER_BYTES = 8 * 2**20
# A longer Retry-After is more likely a mistake than a wish.
_MAX_RETRY_AFTER_S = 3600.0

# Raises `Unavailable` to keep a request from being sent.
Guard = Callable[[], None]


class OutcomeUnknown(Unavailable):
    """The request may have been carried out. Unless it `is_over`, that may even happen yet."""

    def __init__(self, message: str, is_over: bool = False) -> None:
        super().__init__(message)
        self.is_over = is_over


@dataclass(frozen=True, slots=True)
class Answer:
    status: int
    headers: httpx.Headers
    # None unless it is JSON.
    body: Any

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def retry_after_s(self) -> float | None:
        value = self.headers.get("retry-after", "").strip()
        try:
            seconds = float(value) if value[:1].isdigit() else parsedate_to_datetime(value).timestamp() - clock.now()
        except (ValueError, OverflowError):
            return None
        return min(max(seconds, 0), _MAX_RETRY_AFTER_S)


@dataclass(slots=True)
class _Connection:
    transport: httpx.AsyncHTTPTransport
    stream: Any = None


class Connections:
    """Each carries one request at a time, also on HTTP/2: there one timeout would put every other request in doubt."""

    def __init__(self, tls: SSLContext, http2: bool, count: int, timeout_s: float, guard: Guard) -> None:
        self._guard = guard
        self._timeout_s = timeout_s
        limits = httpx.Limits(keepalive_expiry=None if http2 else 5)
        self._all = [
            _Connection(httpx.AsyncHTTPTransport(verify=tls, http1=not http2, http2=http2, limits=limits))
            for _ in range(count)
        ]
        self._idle = self._all.copy()
        # Hold this around `send`.
        self.turn = asyncio.Semaphore(count)
        # While this count of broken connections stands still, the server has not restarted.
        self.breaks = 0

    async def send(self, request: httpx.Request) -> Answer:
        self._guard()
        connection = self._idle.pop()
        server = request.url.netloc.decode()
        request.extensions["timeout"] = {"connect": self._timeout_s / 2}
        request.extensions["trace"] = self._guard_again
        try:
            # httpx finds that an idle HTTP/2 connection was closed only by losing a request on it.
            if connection.stream and connection.stream.get_extra_info("is_readable"):
                await self._drop(connection)
            async with asyncio.timeout(self._timeout_s):
                return await self._exchange(connection, request)
        except (httpx.TransportError, H2Error, OSError) as error:
            await self._drop(connection)
            if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
                raise Unavailable(f"cannot connect to {server}: {str(error) or 'no answer'}") from None
            # The text of a protocol error may quote a header.
            cause = f"within {self._timeout_s:g} s" if isinstance(error, TimeoutError) else f"({type(error).__name__})"
            raise OutcomeUnknown(f"no answer from {server} {cause}") from None
        finally:
            self._idle.append(connection)

    async def close(self) -> None:
        for connection in self._all:
            await connection.transport.aclose()

    async def _guard_again(self, step: str, details: object) -> None:
        """Connecting may have taken seconds."""
        if step.endswith(".send_request_headers.started"):
            self._guard()

    async def _exchange(self, connection: _Connection, request: httpx.Request) -> Answer:
        async with aclosing(await connection.transport.handle_async_request(request)) as response:
            if response.http_version == "HTTP/2":
                stream = response.extensions["network_stream"]
                self.breaks += connection.stream not in (None, stream)
                connection.stream = stream
            body = bytearray()
            async for chunk in response.aiter_raw():
                body += chunk
                if len(body) > _MAX_ANSWER_BYTES:
                    raise OutcomeUnknown(f"the answer is larger than {_MAX_ANSWER_BYTES // 2**20} MiB", is_over=True)
        if response.status_code == 500 and response.http_version != "HTTP/2":
            # Uvicorn closes the connection after an exception, unannounced, and the next request would be lost on it.
            await self._drop(connection)
        return Answer(response.status_code, response.headers, parse(bytes(body)))

    async def _drop(self, connection: _Connection) -> None:
        self.breaks += 1
        connection.stream = None
        await connection.transport.aclose()
