"""Reads a stream in order, from a position that the reader stores with its own state.

The consumer on the server is disposable and takes no acknowledgements. After any gap, error or reconnect, a new
one starts from the last message handled, so nothing is skipped, doubled or reordered. The pull requests are sent
from here because nats-py's `fetch` mistakes a stored message with a `Status` header for the server's own.
"""

import asyncio
import json
import re
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from secrets import token_hex

from msgspec import Struct
from nats.aio.msg import Msg
from nats.js.api import AckPolicy, ConsumerConfig, DeliverPolicy
from nats.js.errors import APIError, NotFoundError

from capbroker.nats.connection import BUS_ERRORS, Denied
from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.store.position import Position
from capbroker_runtime.tasks import wait_for
from capbroker_runtime.telemetry.logs import log
from capbroker_schemas.fields import moment
from capbroker_schemas.limits import MAX_CLOCK_SKEW_S

_PULL_MESSAGES = 512
_PULL_S = 5
_PULL_BYTES = 16 * 2**20
_TOO_MANY = re.compile(r"Exceeded MaxRequestBatch of ([1-9]\d*)")
_RETRY_S = 0.2
# In a cluster, a consumer that has been idle for so long is compared with the stream's leader, and given so many looks.
_IDLE_S, _LOOKS = 0.5, 5
# A refusal that lasts for so many tries is no election.
_TRIES_BEFORE_WARNING, _TRIES_BETWEEN_WARNINGS = 10, 300


class Delivery(Struct, gc=False):
    subject: str
    headers: dict[str, str]
    body: bytes
    position: Position


class _Restart(Exception):
    """This consumer can no longer be trusted."""


class Tail:
    def __init__(
        self,
        bus: Bus,
        stream: str,
        handle: Callable[[list[Delivery]], Awaitable[None]],
        position: Position | None = None,
        subjects: Sequence[str] = (),
    ) -> None:
        self._bus = bus
        self._stream = stream
        self._handle = handle
        self._position = position
        self._subjects = list(subjects)
        self._consumer: str | None = None
        self._handled = 0  # In the consumer's own numbering, which has no gaps.
        self._backlog = 0
        self._batch = _PULL_MESSAGES
        self._refusals = 0
        self._busy_since: float | None = None
        self._delivered_at = 0.0
        self._arrived = asyncio.Event()
        self._progress = asyncio.Event()

    async def run(self) -> None:
        self._bus.followers.append(self)
        try:
            await self._keep_following()
        finally:
            self._bus.followers.remove(self)

    @property
    def busy_s(self) -> float:
        """For how long the messages in hand have been there."""
        return 0 if self._busy_since is None else time.monotonic() - self._busy_since

    @property
    def is_following(self) -> bool:
        """False from a reconnect until what was stored meanwhile has been handled."""
        return self._consumer is not None and self._handled >= self._backlog

    async def lag(self) -> int:
        """How many of the stream's messages have yet to be handled."""
        if self._consumer is None:
            raise NotFoundError
        return max(0, await self._last_number(self._consumer) - self._handled)

    async def caught_up(self) -> None:
        """Return once all that the stream holds now has been handled. Waits out an outage of NATS."""
        while True:
            if (consumer := self._consumer) and self._bus.connection.is_connected:
                with suppress(*BUS_ERRORS):
                    target = await self._last_number(consumer)
                    while consumer == self._consumer and self._handled < target and await self._progressed():
                        pass
                    await self._abandon_if_stranded(consumer)
                    if consumer == self._consumer and self._handled >= target:
                        return
            await self._progressed()

    async def _keep_following(self) -> None:
        while True:
            try:
                with self._bus.on_reconnect(self._abandon):
                    await self._follow()
            except _Restart as reason:
                log.debug("reading anew", stream=self._stream, reason=str(reason))
            except Denied:
                raise
            except APIError as error:
                self._refusals += 1
                if self._refusals % _TRIES_BETWEEN_WARNINGS == _TRIES_BEFORE_WARNING:
                    remedy = "check that JetStream runs, and the account's limits on consumers"
                    log.error("cannot read; retrying", stream=self._stream, reason=str(error), remedy=remedy)
            except BUS_ERRORS as error:
                log.debug("cannot read", stream=self._stream, error=str(error))
            await asyncio.sleep(_RETRY_S)

    async def _last_number(self, consumer: str) -> int:
        info = await self._bus.jetstream.consumer_info(self._stream, consumer, timeout=1)
        return (info.delivered.consumer_seq if info.delivered else 0) + (info.num_pending or 0)

    async def _abandon_if_stranded(self, consumer: str) -> None:
        """A consumer reads its own node's copy of the stream, which can stand still or be unreadable."""
        if not self._bus.connection.is_in_jetstream_cluster or time.monotonic() < self._delivered_at + _IDLE_S:
            return
        first = None
        for _ in range(_LOOKS):
            info = await self._bus.jetstream.consumer_info(self._stream, consumer, timeout=1)
            reached = info.delivered.stream_seq if info.delivered else 0
            if self._busy_since is not None or first not in (None, reached):
                return
            if first is None and not await self._leader_has_more(after=reached):
                return
            first = reached
            await asyncio.sleep(_RETRY_S)
        if consumer == self._consumer:
            log.warning("a NATS node's copy of the stream is behind; reading anew", stream=self._stream)
            self._abandon()

    async def _leader_has_more(self, after: int) -> bool:
        for subject in self._subjects or [">"]:
            query = json.dumps({"seq": after + 1, "next_by_subj": subject}).encode()
            answer = json.loads(
                (await self._bus.request(self._api("STREAM.MSG.GET"), query, 1)).decode(errors="replace")
            )
            if "message" in answer:
                return True
            if answer["error"]["code"] != 404:
                raise APIError(description=answer["error"].get("description"))
        return False

    async def _progressed(self) -> bool:
        return await wait_for(self._progress, 1)

    def _signal_progress(self) -> None:
        self._progress.set()
        self._progress = asyncio.Event()

    def _abandon(self) -> None:
        self._consumer = None
        self._arrived.set()

    async def _follow(self) -> None:
        connection = self._bus.connection
        if not connection.is_connected:
            return
        waiting: list[Msg] = []

        async def receive(message: Msg) -> None:
            waiting.append(message)
            self._arrived.set()

        # An answer that was lost with the old link would be awaited for seconds on the new link.
        async with asyncio.timeout(None) as creating:
            with self._bus.on_reconnect(lambda: None if creating.expired() else creating.reschedule(0)):
                consumer = await self._create_consumer()
        subscription = await connection.subscribe(connection.new_inbox(), cb=receive)
        self._consumer, self._handled, self._refusals = consumer, 0, 0
        self._signal_progress()
        try:
            while True:
                pull = b'{"batch":%d,"max_bytes":%d,"expires":%d}' % (self._batch, _PULL_BYTES, _PULL_S * 10**9)
                await connection.publish(f"{self._api('CONSUMER.MSG.NEXT')}.{consumer}", pull, subscription.subject)
                await self._take_pull(waiting)
                with suppress(*BUS_ERRORS):
                    await self._abandon_if_stranded(consumer)
        finally:
            self._consumer = None
            with suppress(*BUS_ERRORS):
                await subscription.unsubscribe()
                await connection.publish(f"{self._api('CONSUMER.DELETE')}.{consumer}")

    def _api(self, call: str) -> str:
        return f"{self._bus.connection.jetstream_api}.{call}.{self._stream}"

    async def _create_consumer(self) -> str:
        try:
            state = (await self._bus.jetstream.stream_info(self._stream)).state
        except NotFoundError:
            log.warning("the stream is gone; creating it anew and going on from the store", stream=self._stream)
            await self._bus.ensure_streams()
            raise
        position = self._position
        if position is None:
            return await self._add_consumer(ConsumerConfig())
        if state.first_seq > position.sequence + 1 and not self._subjects:
            log.warning("messages left the stream before they were read", stream=self._stream)
        if state.first_seq <= position.sequence <= state.last_seq:
            start = ConsumerConfig(deliver_policy=DeliverPolicy.BY_START_SEQUENCE, opt_start_seq=position.sequence + 1)
            consumer = await self._add_consumer(start)
            if await self._is_in_its_place(position):  # Asked last, so that no wipe can come between.
                return consumer
        if state.first_seq <= position.sequence:
            log.warning("the stream was wiped or went backwards; going on from the store", stream=self._stream)
            # What is stored from now on is new, even if the server's clock has been set back.
            self._position = position._replace(sequence=min(position.sequence, state.last_seq))
        since = moment(position.time_ns / 1e9 - MAX_CLOCK_SKEW_S)
        return await self._add_consumer(
            ConsumerConfig(deliver_policy=DeliverPolicy.BY_START_TIME, opt_start_time=since)
        )

    async def _add_consumer(self, start: ConsumerConfig) -> str:
        config = replace(start, name=token_hex(8), ack_policy=AckPolicy.NONE, inactive_threshold=60, mem_storage=True)
        if len(self._subjects) == 1:
            config.filter_subject = self._subjects[0]  # This form shows in the request's subject, for permissions.
        elif self._subjects:
            config.filter_subjects = self._subjects
        info = await self._bus.jetstream.add_consumer(self._stream, config)
        self._backlog = info.num_pending or 0
        return info.name

    async def _is_in_its_place(self, position: Position) -> bool:
        """Finding the last message handled proves that this is still the same stream."""
        subject, query = self._api("STREAM.MSG.GET"), b'{"seq":%d}' % position.sequence
        answer = json.loads((await self._bus.request(subject, query, _PULL_S)).decode(errors="replace"))
        if "message" not in answer:
            if answer["error"]["code"] != 404:
                raise _Restart(answer["error"].get("description"))
            return False
        return abs(datetime.fromisoformat(answer["message"]["time"]).timestamp() - position.time_ns / 1e9) < 2e-6

    async def _take_pull(self, waiting: list[Msg]) -> None:
        """Handle messages as they come, all that are waiting at once, until the pull request is used up."""
        left = self._batch
        while left > 0:
            if not waiting and self._consumer:
                self._arrived.clear()
                if not await wait_for(self._arrived, _PULL_S + 2):
                    raise _Restart("the server is silent")
            if not self._consumer:
                raise _Restart("reconnected")
            messages = waiting[:]
            waiting.clear()
            stored = [message for message in messages if message.reply.startswith("$JS.ACK.")]
            await self._deliver(stored)
            left -= len(stored)
            if any(self._ends_pull(message, left) for message in messages if not message.reply):
                return

    async def _deliver(self, messages: list[Msg]) -> None:
        deliveries = []
        for expected, message in enumerate(messages, self._handled + 1):
            tokens = message.reply.split(".")
            sequence, number, time_ns = map(int, tokens[5:8] if len(tokens) == 9 else tokens[7:10])
            if number != expected:
                raise _Restart("a message was lost on the way")
            position = Position(sequence, time_ns)
            if not (self._position and self._position.covers(position)):
                deliveries.append(Delivery(message.subject, message.headers or {}, message.data, position))
        if deliveries:
            self._busy_since = time.monotonic()
            try:
                await self._handle(deliveries)
            finally:
                self._busy_since = None
            self._position, self._delivered_at = deliveries[-1].position, time.monotonic()
        self._handled += len(messages)
        self._signal_progress()

    def _ends_pull(self, status: Msg, left: int) -> bool:
        headers = status.headers or {}
        description = headers.get("Description", "")
        if headers.get("Status") == "408" or "MaxBytes" in description:
            # The loss of a last message leaves no gap, but it shows in the server's count.
            if headers.get("Nats-Pending-Messages", str(left)) != str(left):
                raise _Restart("a message was lost on the way")
            return True
        if limit := _TOO_MANY.fullmatch(description):  # The server's max_request_batch.
            self._batch = int(limit[1])
            return True
        if description == "Batch Completed":  # Counting the messages has told us already.
            return False
        raise _Restart(description or "the consumer is gone")
