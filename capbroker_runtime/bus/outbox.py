"""Messages that are stored with the change that caused them, and published after its commit, at least once."""

import asyncio
import sqlite3
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from secrets import token_hex

from msgspec import msgpack

from capbroker.nats.connection import BUS_ERRORS
from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.bus.outgoing import Outgoing
from capbroker_runtime.errors import StoreError
from capbroker_runtime.store.database import Database, Row, Statement, placeholders
from capbroker_runtime.telemetry.logs import log

_WAVE = 1024
_RETRY_S = 0.2
_SWEEP_S = 1.0
# Writers wait while this many messages are unsent, so that a slow bus cannot fill the memory.
_MAX_UNSENT = 8192
_INSERT = "INSERT INTO outbox VALUES (?, ?, ?)"


class Outbox:
    """A term's own. Its rows are kept by lease, so that a successor finds just the messages that it has inherited."""

    def __init__(
        self,
        bus: Bus,
        database: Database,
        leases: Collection[str],
        lease_of: Callable[[Outgoing], str] | None,
        is_held: Callable[[], bool],
    ) -> None:
        """Without `lease_of`, the leases never part, and a commit's messages share one row, which fills fewer pages."""
        self._bus = bus
        self._database = database
        self._leases = sorted(leases)
        self._is_own = f"lease IN ({placeholders(self._leases)})"
        self._lease_of = lease_of
        self._is_held = is_held
        self._unsent: deque[Outgoing] = deque()
        self._last_sent = 0
        self._last_number = 0
        self._work = asyncio.Event()
        self._to_sweep = asyncio.Event()
        self._progress = asyncio.Event()
        # Held from `stage` to `send`, so that messages are sent in the order of their numbers.
        self.writing = asyncio.Lock()
        self._late_up_to = 0

    @property
    def depth(self) -> int:
        return len(self._unsent)

    async def load(self) -> None:
        """Take up what earlier terms left unsent. They counted apart, so two leases may have one number."""
        rows = await self._database.read(f"SELECT messages FROM outbox WHERE {self._is_own}", self._leases)
        self.send(sorted((each for row in rows for each in _unpack(row[0])), key=lambda message: message.number))
        self._last_number = self._late_up_to = self._unsent[-1].number if self._unsent else 0

    def stage(self, messages: Sequence[Outgoing]) -> list[Statement]:
        """The statements that store the messages, in the room of those that are out. After their commit, `send`."""
        noise = token_hex(12 * len(messages))
        for index, message in enumerate(messages):
            self._last_number += 1
            message.number = self._last_number
            message.message_id = f"{message.commitment_id}.{noise[24 * index : 24 * index + 24]}"
        by_lease = _by_lease(messages, self._lease_of) if self._lease_of else {self._leases[0]: messages}
        return [self._forget_sent(), (_INSERT, _rows(by_lease))]

    def send(self, messages: Sequence[Outgoing]) -> None:
        self._unsent.extend(messages)
        self._work.set()

    async def room(self) -> None:
        while len(self._unsent) > _MAX_UNSENT:
            await self._progressed()

    async def flushed(self) -> None:
        """Return once all that is waiting now has been published."""
        target = self._unsent[-1].number if self._unsent else 0
        while self._unsent and self._unsent[0].number <= target:
            await self._progressed()

    async def run(self, on_late: Callable[[Outgoing], None]) -> None:
        """`on_late` hears of each message that was held up by an outage, once it is out."""
        failing = False
        while True:
            while not self._unsent:
                self._work.clear()
                await self._work.wait()
            if not self._is_held():
                return  # What is left is the successor's to send.
            failure = await self._publish_wave(on_late)
            if failure:
                if not failing:
                    log.warning("cannot publish; retrying", reason=failure, unsent=len(self._unsent))
                self._late_up_to = self._last_number
                await asyncio.sleep(_RETRY_S)
                if self._bus.connection.is_connected:
                    with suppress(*BUS_ERRORS):
                        await self._bus.ensure_streams()
            failing = failure is not None

    async def keep_swept(self) -> None:
        while True:
            await self._to_sweep.wait()
            await asyncio.sleep(_SWEEP_S)
            await self.sweep()

    async def sweep(self) -> None:
        """Forget what is published. Until then a crash sends it again, and JetStream's window drops the copy."""
        self._to_sweep.clear()
        try:
            await self._database.write([self._forget_sent()])
        except StoreError:
            self._to_sweep.set()

    def _forget_sent(self) -> Statement:
        sent_up_to = self._unsent[0].number - 1 if self._unsent else self._last_sent
        return f"DELETE FROM outbox WHERE number <= ? AND {self._is_own}", [(sent_up_to, *self._leases)]

    async def _progressed(self) -> None:
        self._progress.clear()
        await self._progress.wait()

    async def _publish_wave(self, on_late: Callable[[Outgoing], None]) -> str | None:
        """Publish at most one message for each commitment and stream, so that a loss cannot reorder any."""
        head = list(islice(self._unsent, _WAVE))
        lanes: dict[tuple[str, str, str], Outgoing] = {}
        for message in head:
            _, kind, agent, key, _ = message.subject.split(".", 4)
            lanes.setdefault((kind, agent, key), message)
        wave = list(lanes.values())
        failures = await self._bus.store_all([(message.subject, message.body, message.headers) for message in wave])

        sent = {id(message): message for message, failure in zip(wave, failures, strict=True) if not failure}
        for _ in head:
            self._unsent.popleft()
        self._unsent.extendleft(message for message in reversed(head) if id(message) not in sent)
        for message in sent.values():
            if message.number > self._last_sent:
                self._last_sent = message.number
            if message.number <= self._late_up_to:
                on_late(message)
        self._to_sweep.set()
        self._progress.set()
        return next(filter(None, failures), None)


def split_by_lease(connection: sqlite3.Connection, lease_of: Callable[[Outgoing], str]) -> None:
    """For a store that replicas are to share. In one that has a single owner, a row holds the messages of any lease."""
    messages = [each for (packed,) in connection.execute("SELECT messages FROM outbox") for each in _unpack(packed)]
    connection.execute("DELETE FROM outbox")
    connection.executemany(_INSERT, _rows(_by_lease(sorted(messages, key=lambda message: message.number), lease_of)))


def _by_lease(messages: Sequence[Outgoing], lease_of: Callable[[Outgoing], str]) -> dict[str, list[Outgoing]]:
    by_lease: dict[str, list[Outgoing]] = {}
    for message in messages:
        by_lease.setdefault(lease_of(message), []).append(message)
    return by_lease


def _rows(by_lease: Mapping[str, Sequence[Outgoing]]) -> list[Row]:
    """Each row goes under the number of its last message."""
    return [(own[-1].number, msgpack.encode(own), lease) for lease, own in by_lease.items() if own]


def _unpack(packed: bytes) -> list[Outgoing]:
    return msgpack.decode(packed, type=list[Outgoing])
