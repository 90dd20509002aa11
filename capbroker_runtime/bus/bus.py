"""A service's side of NATS: storing messages in streams, asking, and answering."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import count
from typing import Protocol, TypeVar

from nats.aio.msg import Msg
from nats.js.api import DEFAULT_PREFIX

from capbroker.nats.connection import BUS_ERRORS, CannotStart, Connection, Denied, connect
from capbroker.nats.context import without_secrets
from capbroker_runtime.bus.streams import StreamSettings, check_streams, ensure_streams
from capbroker_runtime.telemetry.logs import log

_MIN_SERVER_VERSION = (2, 10)  # Older servers ignore the subject transform that partitions the log.
_MIN_PAYLOAD_BYTES = 1024 * 1024
_ACK_TIMEOUT_S = 3.0
_ELECTION_S, _RETRY_S = 30.0, 0.25

T = TypeVar("T")

# Hears None once a stream has stored the message, or else the reason why it may not have.
OnOutcome = Callable[[str | None], None]


class Follower(Protocol):
    """Reads a stream."""

    @property
    def busy_s(self) -> float: ...

    async def caught_up(self) -> None: ...


class Bus:
    connection: Connection

    def __init__(self, streams: StreamSettings, on_closed: Callable[[Exception], None]) -> None:
        self.streams = streams
        self.followers: list[Follower] = []
        self._on_closed = on_closed
        self._closing = False
        self._receipts: dict[str, OnOutcome] = {}
        self._numbers = count()
        self._expiry: asyncio.TimerHandle | None = None
        self._inbox = ""
        self._on_reconnect: list[Callable[[], None]] = []

    async def open(self, url: str, name: str) -> None:
        """Connect, and refuse a server that cannot carry the contract. Changes nothing on it."""
        self.connection = await connect(url, name, self._changed)
        self.jetstream = self.connection.jetstream()
        try:
            await self._check_server(f"NATS at {without_secrets(url)}")
            self._inbox = self.connection.new_inbox()
            await self.connection.subscribe(f"{self._inbox}.*", cb=self._acknowledged)
        except BaseException:
            await self.close()
            raise

    async def close(self) -> None:
        self._closing = True
        await self.connection.close()

    @contextmanager
    def on_reconnect(self, callback: Callable[[], None]) -> Iterator[None]:
        self._on_reconnect.append(callback)
        try:
            yield
        finally:
            self._on_reconnect.remove(callback)

    async def ensure_streams(self) -> None:
        await ensure_streams(self.jetstream, self.streams)

    async def past_any_election(self, call: Callable[[], Awaitable[T]]) -> T:
        """For a start, which otherwise fails at once. A cluster that is forming or electing will answer shortly."""
        clock = asyncio.get_running_loop().time
        deadline = clock() + _ELECTION_S
        while True:
            try:
                return await call()
            except BUS_ERRORS as error:
                if isinstance(error, Denied) or not self.connection.is_in_jetstream_cluster or clock() > deadline:
                    raise
            await asyncio.sleep(_RETRY_S)

    async def store(self, subject: str, body: bytes, headers: dict[str, str] | None, on_outcome: OnOutcome) -> None:
        """Publish to a stream without waiting for it."""
        if not self.connection.is_connected:
            # nats-py would buffer the message, and deliver it long after its sender has given up.
            return on_outcome("NATS is not connected")
        inbox = f"{self._inbox}.{next(self._numbers)}"
        self._receipts[inbox] = on_outcome
        if self._expiry is None:
            self._expire(())
        try:
            return await self.connection.publish(subject, body, inbox, headers)
        except BUS_ERRORS as error:
            return self._settle(inbox, str(error))

    async def store_all(self, messages: Sequence[tuple[str, bytes, dict[str, str] | None]]) -> list[str | None]:
        """Publish them side by side, and return the outcome of each."""
        outcomes: dict[int, str | None] = {}
        complete = asyncio.Event()

        def note(index: int, failure: str | None) -> None:
            outcomes[index] = failure
            if len(outcomes) == len(messages):
                complete.set()

        for index, (subject, body, headers) in enumerate(messages):
            await self.store(subject, body, headers, partial(note, index))
        await complete.wait()
        return [outcomes[index] for index in range(len(messages))]

    async def request(self, subject: str, body: bytes, timeout_s: float) -> bytes:
        return (await self.connection.request(subject, body, timeout_s)).data

    async def reply(self, request: Msg, body: bytes) -> None:
        try:
            await request.respond(body)
        except BUS_ERRORS as error:
            log.warning("a reply was not sent", error=str(error))

    async def _check_server(self, server: str) -> None:
        version = self.connection.connected_server_version
        if (version.major, version.minor) < _MIN_SERVER_VERSION:
            raise CannotStart(f"{server} is version {version.major}.{version.minor}; 2.10 or later is needed")
        if self.connection.max_payload < _MIN_PAYLOAD_BYTES:
            raise CannotStart(f"{server} has a max_payload below 1 MiB; raise it to its default")
        try:
            await self.past_any_election(partial(check_streams, self.jetstream))
        except Denied:
            raise
        except BUS_ERRORS:
            remedy = "start nats-server with --jetstream or, behind a leaf node, name its domain in NATS_JS_DOMAIN"
            if (api := self.connection.jetstream_api) != DEFAULT_PREFIX:
                remedy = f"check the domain in {api} (NATS_JS_DOMAIN), and the leaf node's link to that domain"
            raise CannotStart(f"JetStream does not answer on {server}; {remedy}") from None

    async def _acknowledged(self, message: Msg) -> None:
        if not message.data:
            self._settle(message.subject, "no stream takes this subject")
        elif b'"error"' in message.data:
            self._settle(message.subject, str(json.loads(message.data)["error"].get("description")))
        else:
            self._settle(message.subject, None)

    def _expire(self, overdue: Iterable[str]) -> None:
        """One timer serves all receipts: those that are open now have until it next fires."""
        for inbox in overdue:
            self._settle(inbox, "NATS did not answer")
        call_later = asyncio.get_running_loop().call_later
        self._expiry = call_later(_ACK_TIMEOUT_S, self._expire, list(self._receipts)) if self._receipts else None

    def _settle(self, inbox: str, failure: str | None) -> None:
        if on_outcome := self._receipts.pop(inbox, None):
            on_outcome(failure)

    def _changed(self, change: str) -> None:
        if self._closing or not self._inbox:
            return
        log.warning("NATS connection", change=change)
        if change == "disconnected":
            for inbox in list(self._receipts):
                self._settle(inbox, "the connection to NATS was lost")
        elif change == "reconnected":
            for callback in self._on_reconnect:
                callback()
        elif change == "closed":
            self._on_closed(CannotStart(f"NATS closed the connection: {self.connection.last_error}"))
