"""A NATS server that loses, doubles, delays and reorders, and connections to it that look like nats-py's."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from itertools import count
from types import SimpleNamespace
from typing import Any

from nats import errors
from nats.aio.msg import Msg
from nats.js.api import ConsumerConfig, StreamConfig
from nats.js.errors import NotFoundError
from nats.nuid import NUID

from evaluation.simulation.faults import Faults
from evaluation.simulation.jetstream import Consumer, Headers, Stream, matcher
from evaluation.simulation.machines import CURRENT, Process

Callback = Callable[[Msg], Coroutine[Any, Any, None]]

_HOP_S = 0.0003


@dataclass(eq=False)
class Subscription:
    connection: "Connection"
    subject: str
    callback: Callback

    async def unsubscribe(self) -> None:
        self.connection.subscriptions.remove(self)


class Server:
    def __init__(self, faults: Faults, on_sent: Callable[[Process, str, bytes, Headers], None]) -> None:
        self.faults = faults
        self.is_up = True
        self.streams: dict[str, Stream] = {}
        self.connections: list[Connection] = []
        self.on_sent = on_sent
        self.on_stored: Callable[[str, bytes], None] = lambda subject, body: None
        self.inboxes = count()

    async def connect(self, url: str, name: str, on_change: Callable[[str], None], *_: object) -> "Connection":
        while not self.is_up:
            await asyncio.sleep(0.2)
        process = CURRENT.get()
        assert process is not None
        self.connections = [each for each in self.connections if not each.process.is_dead]
        self.connections.append(Connection(self, process, on_change))
        return self.connections[-1]

    def set_up(self, is_up: bool) -> None:
        self.is_up = is_up
        for stream in self.streams.values():
            stream.consumers.clear()
        for each in self.connections:
            if not each.process.is_dead:
                each.process.context.run(each.on_change, "reconnected" if is_up else "disconnected")

    def carry(self, subject: str, reply: str, body: bytes, headers: Headers) -> None:
        for _ in range(0 if self.faults.strike("loss") else 1 + self.faults.strike("duplicate")):
            asyncio.get_running_loop().call_later(self.faults.latency_s(), self._arrive, subject, reply, body, headers)

    def _arrive(self, subject: str, reply: str, body: bytes, headers: Headers) -> None:
        if not self.is_up:
            return
        stream = next((each for each in self.streams.values() if each.takes(subject)), None)
        if stream and (subject.startswith("qos.policy.") or subject.endswith(".result")):
            # Worse than JetStream: as in the paper, these are also lost, late or doubled with no sign to the sender.
            for copy in range(0 if self.faults.strike("loss") else 1 + self.faults.strike("duplicate")):
                late_s = self.faults.latency_s() + 3 * copy
                asyncio.get_running_loop().call_later(
                    late_s, self._store, stream, subject, body, None if copy else headers
                )
        elif stream:
            self._store(stream, subject, body, headers)
        is_heard = self.deliver(subject, subject, reply, body, headers)
        if reply and stream:
            self.carry(reply, "", b'{"seq":1}', None)
        elif reply and not is_heard:
            self.carry(reply, "", b"", {"Status": "503"})

    def _store(self, stream: Stream, subject: str, body: bytes, headers: Headers) -> None:
        if stream.store(subject, body, headers):
            self.on_stored(subject, body)

    def deliver(self, to: str, subject: str, reply: str, body: bytes, headers: Headers) -> bool:
        heard = [each.hear(to, subject, reply, body, headers) for each in self.connections if each.is_connected]
        return any(heard)

    def push(self, inbox: str, subject: str, reply: str, body: bytes, headers: Headers) -> None:
        """From a consumer. These keep their order, as on one TCP connection, but a slow reader may miss some."""
        if not self.faults.strike("loss"):
            asyncio.get_running_loop().call_soon(self.deliver, inbox, subject, reply, body, headers)


class Connection:
    connected_server_version = SimpleNamespace(major=2, minor=15)
    max_payload = 2**20
    is_closed = is_in_jetstream_cluster = False
    refused = None
    jetstream_api = "$JS.API"
    _nuid = NUID()

    def __init__(self, server: Server, process: Process, on_change: Callable[[str], None]) -> None:
        self._server = server
        self._replies: dict[str, asyncio.Future[Msg]] = {}
        self.process = process
        self.on_change = on_change
        self.subscriptions: list[Subscription] = []

    @property
    def is_connected(self) -> bool:
        return self._server.is_up and not self.process.is_dead

    def new_inbox(self) -> str:
        return f"_INBOX.{next(self._server.inboxes)}"

    def jetstream(self) -> "Connection":
        return self

    def hear(self, to: str, subject: str, reply: str, body: bytes, headers: Headers) -> bool:
        listeners = [each for each in self.subscriptions if each.subject[:4] == to[:4] and matcher(each.subject)(to)]
        waiting = self._replies.pop(to, None)
        if listeners or waiting:
            message = Msg(self, subject, reply, body, headers)  # type: ignore[arg-type]
            for listener in listeners:
                self.process.spawn(listener.callback(message))
            if waiting and not waiting.done():
                waiting.set_result(message)
        return bool(listeners)

    async def subscribe(self, subject: str, cb: Callback, queue: str = "") -> Subscription:
        self.subscriptions.append(Subscription(self, subject, cb))
        return self.subscriptions[-1]

    async def publish(self, subject: str, payload: bytes = b"", reply: str = "", headers: Headers = None) -> None:
        if not self.is_connected:
            return
        match subject.split("."):
            case ["$JS", "API", "CONSUMER", "MSG", "NEXT", stream, name]:
                if stream in self._server.streams and (consumer := self._server.streams[stream].consumers.get(name)):
                    consumer.pull(reply, payload)
            case ["$JS", "API", "CONSUMER", "DELETE", stream, name] if stream in self._server.streams:
                self._server.streams[stream].consumers.pop(name, None)
            case ["$JS", "API", "STREAM", "MSG", "GET", stream] if stream in self._server.streams:
                self._server.carry(reply, "", self._server.streams[stream].get(payload), None)
            case _:
                self._server.on_sent(self.process, subject, payload, headers)
                self._server.carry(subject, reply, payload, headers)

    async def request(self, subject: str, payload: bytes, timeout: float, headers: Headers = None) -> Msg:
        inbox = self.new_inbox()
        self._replies[inbox] = reply = asyncio.get_running_loop().create_future()
        await self.publish(subject, payload, inbox, headers)
        async with asyncio.timeout(timeout):
            message: Msg = await reply
        if message.headers and message.headers.get("Status") == "503":
            raise errors.NoRespondersError
        return message

    async def flush(self) -> None:
        await asyncio.sleep(_HOP_S)

    close = leave_queue_groups = flush

    async def account_info(self) -> SimpleNamespace:
        await self._round_trip()
        return SimpleNamespace(tiers=None, streams=0, limits=SimpleNamespace(max_streams=-1, max_storage=-1))

    async def stream_info(self, name: str) -> SimpleNamespace:
        stream = await self._stream(name)
        state = SimpleNamespace(first_seq=1, last_seq=len(stream.messages))
        return SimpleNamespace(config=stream.config, state=state, created=None)

    async def get_last_msg(self, name: str, subject: str) -> SimpleNamespace:
        for each in reversed((await self._stream(name)).messages):
            if each.subject == subject:
                return SimpleNamespace(headers=each.headers)
        raise NotFoundError

    async def add_stream(self, config: StreamConfig) -> None:
        await self._round_trip()
        self._server.streams.setdefault(config.name or "", Stream(config))

    async def update_stream(self, config: StreamConfig) -> None:
        (await self._stream(config.name or "")).config = config

    async def add_consumer(self, stream_name: str, config: ConsumerConfig) -> SimpleNamespace:
        stream = await self._stream(stream_name)
        stream.consumers[config.name or ""] = consumer = Consumer(stream, config, self._server.push)
        return SimpleNamespace(name=config.name, num_pending=consumer.pending)

    async def consumer_info(self, stream_name: str, name: str, timeout: float) -> SimpleNamespace:
        consumer = (await self._stream(stream_name)).consumers.get(name)
        if consumer is None:
            raise NotFoundError
        return SimpleNamespace(delivered=SimpleNamespace(consumer_seq=consumer.delivered), num_pending=consumer.pending)

    async def _stream(self, name: str) -> Stream:
        await self._round_trip()
        if name not in self._server.streams:
            raise NotFoundError
        return self._server.streams[name]

    def _round_trip(self) -> Awaitable[None]:
        if not self.is_connected:
            raise errors.TimeoutError
        return asyncio.sleep(_HOP_S)
