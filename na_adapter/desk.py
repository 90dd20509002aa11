"""Answers the requests to `qos.na.<domain>.*`: changes of capacity, and questions about what is booked."""

import asyncio
from collections.abc import Callable
from functools import partial

from nats.aio.msg import Msg

from capbroker_runtime import clock
from capbroker_runtime.errors import StoreError
from capbroker_runtime.telemetry.logs import log
from capbroker_runtime.term import Term
from capbroker_schemas import subjects
from capbroker_schemas.capacity import AnnouncedChange, AnnouncedChanges, CapacityChange, Withdrawal
from capbroker_schemas.commands import Empty
from capbroker_schemas.commitment import Verdict
from capbroker_schemas.decoding import decode
from capbroker_schemas.errors import Code
from capbroker_schemas.fields import moment
from capbroker_schemas.holders import HoldersQuery
from capbroker_schemas.network import ReservationQuery
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.usage import UsageQuery
from na_adapter.dispatcher import Dispatcher
from na_adapter.publisher import Publisher
from na_adapter.rules import measurement
from na_adapter.rules.census import Census
from na_adapter.rules.network_agent import NetworkAgent
from na_adapter.store.booking_repository import BookingRepository
from na_adapter.store.journal import Journal
from na_adapter.store.loader import Loader
from na_adapter.usage import UsageMeter

# The State Synchronizer waits twice this long for a listing.
_LISTING_S = 1.0
# A step of a preview is long, so the commands that it has held up get several turns of the event loop.
_BETWEEN_TRIAL_STEPS_S = 0.01


class Desk:
    def __init__(
        self,
        agent: NetworkAgent,
        repository: BookingRepository,
        loader: Loader,
        journal: Journal,
        term: Term,
        dispatcher: Dispatcher,
        publisher: Publisher,
        meter: UsageMeter,
    ) -> None:
        self._name = repository.domain
        self._agent = agent
        self._repository = repository
        self._loader = loader
        self._journal = journal
        self._term = term
        self._dispatcher = dispatcher
        self._publisher = publisher
        self._meter = meter
        self._one_census_at_a_time = asyncio.Lock()
        self._one_preview_at_a_time = asyncio.Lock()

    async def serve(self, message: Msg) -> None:
        if message.subject not in (subjects.reservations(self._name), subjects.changes(self._name)):
            await self._loader.whole()  # Every other answer may depend on any booking.
        try:
            if message.subject == subjects.reservations(self._name):
                if (after := decode(ReservationQuery, message.data).after) is None:
                    await self._dispatcher.watch.look_at_all(_LISTING_S)
                answer = await self._repository.reservations(after)
            elif message.subject == subjects.capacity(self._name):
                if (change := decode(CapacityChange, message.data)).source == measurement.SOURCE:
                    raise Refusal(Code.INVALID_REQUEST, "source: is kept for measured capacity; choose another")
                answer = await self.change_capacity(change)
            elif message.subject == subjects.changes(self._name):
                decode(Empty, message.data)
                answer = self._announced().encode()
            elif message.subject == subjects.withdraw(self._name):
                answer = await self._withdraw(decode(Withdrawal, message.data).id)
            elif message.subject == subjects.usage(self._name):
                answer = self._meter.answer(decode(UsageQuery, message.data), clock.now()).encode()
            elif message.subject == subjects.holders(self._name):
                answer = await self._holders(decode(HoldersQuery, message.data))
            elif message.subject == subjects.preview(self._name):
                answer = await self._preview(decode(CapacityChange, message.data))
            else:
                known = "reservations, capacity, preview, changes, withdraw, usage or holders"
                raise Refusal(Code.INVALID_REQUEST, f"subject: must end in {known}")
        except Refusal as refusal:
            answer = Verdict.refusing(refusal).encode()
        except StoreError as error:
            failure = Refusal(Code.UNAVAILABLE, f"the adapter's store is failing ({error})", retryable=True)
            answer = Verdict.refusing(failure).encode()
        await self._term.bus.reply(message, answer)

    async def _holders(self, query: HoldersQuery) -> bytes:
        async with self._one_census_at_a_time:
            census = Census(self._agent, query, clock.now())
            for _ in census.steps():
                await asyncio.sleep(0)
            return census.answer(self._announced().changes).encode()

    async def _preview(self, change: CapacityChange) -> bytes:
        async with self._one_preview_at_a_time:
            trial = self._agent.preview(change, clock.now())
            for _ in trial.steps():
                await asyncio.sleep(_BETWEEN_TRIAL_STEPS_S)
            return trial.answer().encode()

    async def change_capacity(self, change: CapacityChange) -> bytes:
        await self._loader.whole()
        if change.dry_run:
            return await self._preview(change)
        answer = await self._take_effect(partial(self._agent.change_capacity, change))
        log.info("capacity changed", domain=self._name, change=change.model_dump(mode="json"))
        return answer

    async def _withdraw(self, change_id: str) -> bytes:
        if any(
            (each.id, each.source) == (change_id, measurement.SOURCE) for each in self._agent.ledger.capacity.changes
        ):
            message = "id: the change is measured, and the next poll would bring it back; remove its query instead"
            raise Refusal(Code.INVALID_REQUEST, message)
        answer = await self._take_effect(partial(self._agent.withdraw_change, change_id))
        log.info("a change of capacity was withdrawn", domain=self._name, id=change_id)
        return answer

    async def _take_effect(self, change: Callable[[float], None]) -> bytes:
        before, now = self._agent.ledger.capacity, clock.now()
        change(now)
        self._dispatcher.settle()
        # Bad news goes before the envelope, since only it says what fits together. Good news needs the envelope first.
        if self._agent.ledger.capacity.is_ever_below(before, now):
            await self._journal.commit()
            await self._term.outbox.flushed()
        if not await self._publisher.publish():
            self._publisher.publish_soon()
        await self._journal.commit()
        return b'{"ok":true}'

    def _announced(self) -> AnnouncedChanges:
        changes = [
            AnnouncedChange(
                id=each.id,
                amounts=each.amounts,
                start_at=moment(each.start),
                end_at=moment(each.end) if each.end else None,
                source=each.source,
            )
            for each in self._agent.ledger.capacity.announced(clock.now())
        ]
        return AnnouncedChanges(changes=sorted(changes, key=lambda each: each.start_at))
