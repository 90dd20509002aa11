"""What replicas say to each other, so that any of them can answer any request. None of it has to arrive."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from secrets import token_hex

from msgspec import DecodeError, json
from nats.aio.msg import Msg

from broker.door.callers import Callers, Outcome
from broker.model import wire
from capbroker.nats.connection import BUS_ERRORS
from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.bus.streams import ALL_PARTITIONS
from capbroker_runtime.term import Term
from capbroker_schemas.errors import Code
from capbroker_schemas.fields import Message
from capbroker_schemas.limits import MAX_PAGE_BYTES, MAX_PAGE_ITEMS
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.sync import SyncReport

_OUTCOMES = "qos.broker.outcomes"
_SYNC = "qos.broker.sync"
_NEW_PASS_S, _LAST_PASS_S = 60.0, 2.0
_DECODE_OUTCOMES = json.Decoder(list[Outcome]).decode


class Pass(Message):
    """A pass of the State Synchronizer over some partitions."""

    partitions: frozenset[int]
    at: float = 0
    report: SyncReport | None = None


class Replicas:
    def __init__(self, bus: Bus, callers: Callers, may_exist: bool) -> None:
        self._bus = bus
        self._callers = callers
        self._may_exist = may_exist
        self._own_subject = f"{_OUTCOMES}.{token_hex(8)}"
        self._own_pass: Callable[[bool], Awaitable[Pass]] | None = None

    async def listen(self) -> None:
        if self._may_exist:
            await self._bus.connection.subscribe(f"{_OUTCOMES}.*", cb=self._hear)

    async def tell(self, outcomes: Sequence[Outcome]) -> None:
        """An owner does not know at whose door a caller waits, so all hear what it cannot hand out itself."""
        others = await self._callers.hear(outcomes)
        if others and self._may_exist and self._bus.connection.is_connected:
            with suppress(*BUS_ERRORS):
                await self._publish(others)

    async def offer_passes(
        self, term: Term, partitions: frozenset[int], get: Callable[[bool], Awaitable[Pass]]
    ) -> None:
        """`get` gives a new pass over the partitions, or the last one."""

        async def answer(request: Msg) -> None:
            await self._bus.reply(request, (await get(request.data == b"new")).encode())

        async def receive(request: Msg) -> None:
            term.tasks.spawn(answer(request))

        if self._may_exist:
            for partition in partitions:
                await term.subscribe(f"{_SYNC}.{partition}", receive)
        else:
            self._own_pass = get

    async def passes(self, *, new: bool) -> Pass:
        """Every owner's pass, as one. It is as old as the oldest, and has no report if none of them has."""
        if self._own_pass:
            return await self._own_pass(new)
        passes: list[Pass] = []
        while missing := ALL_PARTITIONS.difference(*(each.partitions for each in passes)):
            asked = f"{_SYNC}.{min(missing)}", b"new" if new else b"last", _NEW_PASS_S if new else _LAST_PASS_S
            try:
                passes.append(Pass.model_validate_json(await self._bus.request(*asked)))
            except BUS_ERRORS:
                message = f"partition {min(missing)} is between two owners; try again"
                raise Refusal(Code.UNAVAILABLE, message, retryable=True) from None
        reports = [each.report for each in passes if each.report]
        merged = SyncReport(
            checked=sum(each.checked for each in reports),
            drift=sum(each.drift for each in reports),
            findings=[finding for each in reports for finding in each.findings][:MAX_PAGE_ITEMS],
            unreachable=sorted({domain for each in reports for domain in each.unreachable}),
        )
        at = min((each.at for each in passes if each.report), default=0)
        return Pass(partitions=ALL_PARTITIONS, at=at, report=merged if reports else None)

    async def _publish(self, outcomes: Sequence[Outcome]) -> None:
        body, half = wire.encode(outcomes), len(outcomes) // 2
        if len(body) < self._bus.connection.max_payload and (len(body) <= MAX_PAGE_BYTES or not half):
            await self._bus.connection.publish(self._own_subject, body)
        elif half:
            await self._publish(outcomes[:half])
            await self._publish(outcomes[half:])

    async def _hear(self, message: Msg) -> None:
        if message.subject != self._own_subject:
            with suppress(DecodeError):
                await self._callers.hear(_DECODE_OUTCOMES(message.data))
