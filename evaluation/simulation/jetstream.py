"""As much of JetStream as the services use: streams with a duplicate window, and pull consumers without acks."""

import asyncio
import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from nats.js.api import ConsumerConfig, DeliverPolicy, StreamConfig

from capbroker_schemas.fields import moment
from evaluation.simulation.machines import EPOCH

Headers = dict[str, str] | None
# Takes an inbox, a subject, a reply subject, a body and headers.
Deliver = Callable[[str, str, str, bytes, Headers], None]


@lru_cache(maxsize=4096)
def matcher(pattern: str) -> Callable[[str], object]:
    return re.compile(re.escape(pattern).replace(r"\*", "[^.]+").replace(">", ".+")).fullmatch


class Stored(NamedTuple):
    subject: str
    body: bytes
    headers: Headers
    time_ns: int


@dataclass
class Stream:
    config: StreamConfig
    messages: list[Stored] = field(default_factory=list)
    consumers: dict[str, "Consumer"] = field(default_factory=dict)
    _places: dict[str, int] = field(default_factory=dict)

    def takes(self, subject: str) -> bool:
        return any(matcher(pattern)(subject) for pattern in self.config.subjects or ())

    def store(self, subject: str, body: bytes, headers: Headers) -> bool:
        """False for a duplicate. No run is as long as the window."""
        message_id = (headers or {}).get("Nats-Msg-Id")
        if message_id:
            at = self._places.get(message_id, len(self.messages))
            # The stream may have been cut short since.
            if any((each.headers or {}).get("Nats-Msg-Id") == message_id for each in self.messages[at : at + 1]):
                return False
            self._places[message_id] = len(self.messages)
        time_ns = int(EPOCH) * 10**9 + int(asyncio.get_running_loop().time() * 1e9) + len(self.messages)
        self.messages.append(Stored(subject, body, headers, time_ns))
        for consumer in self.consumers.values():
            consumer.pump()
        return True

    def get(self, request: bytes) -> bytes:
        found = self.messages[json.loads(request)["seq"] - 1 :]
        answer = (
            {"message": {"time": moment(found[0].time_ns / 1e9).isoformat()}} if found else {"error": {"code": 404}}
        )
        return json.dumps(answer).encode()


class Consumer:
    def __init__(self, stream: Stream, config: ConsumerConfig, deliver: Deliver) -> None:
        self._stream = stream
        self._wants = matcher(config.filter_subject or ">")
        self._deliver = deliver
        self._inbox, self._credit = "", 0
        self._expiry: asyncio.TimerHandle | None = None
        self._next = 0
        if config.deliver_policy is DeliverPolicy.BY_START_SEQUENCE:
            self._next = (config.opt_start_seq or 1) - 1
        elif config.opt_start_time:
            self._next = sum(each.time_ns < config.opt_start_time.timestamp() * 1e9 for each in stream.messages)
        self.delivered = 0

    @property
    def pending(self) -> int:
        return sum(bool(self._wants(each.subject)) for each in self._stream.messages[self._next :])

    def pull(self, inbox: str, request: bytes) -> None:
        if self._expiry:
            self._expiry.cancel()
        options = json.loads(request)
        self._inbox, self._credit = inbox, options["batch"]
        self._expiry = asyncio.get_running_loop().call_later(options["expires"] / 1e9, self._expire)
        self.pump()

    def pump(self) -> None:
        while self._credit and self._next < len(self._stream.messages):
            message = self._stream.messages[self._next]
            self._next += 1
            if self._wants(message.subject):
                self._credit, self.delivered = self._credit - 1, self.delivered + 1
                reply = f"$JS.ACK.stream.consumer.1.{self._next}.{self.delivered}.{message.time_ns}.0"
                self._deliver(self._inbox, message.subject, reply, message.body, message.headers)

    def _expire(self) -> None:
        if self._credit:
            status = {"Status": "408", "Nats-Pending-Messages": str(self._credit)}
            self._credit = 0
            self._deliver(self._inbox, self._inbox, "", b"", status)
