"""One domain at work: its Network Agent, wired to the bus, the store and the clock."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from nats.aio.msg import Msg

from capbroker.nats.connection import BUS_ERRORS, CannotStart
from capbroker_runtime import clock
from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.bus.streams import POLICY
from capbroker_runtime.bus.tail import Delivery, Tail
from capbroker_runtime.claim import Claim
from capbroker_runtime.errors import StoreError
from capbroker_runtime.store.database import persist
from capbroker_runtime.tasks import wait_for
from capbroker_runtime.telemetry.logs import log
from capbroker_runtime.telemetry.tracing import Tracer
from capbroker_runtime.term import Term
from capbroker_schemas import subjects
from capbroker_schemas.capacity import AnnouncedChange, AnnouncedChanges, CapacityChange, Withdrawal
from capbroker_schemas.commands import Empty
from capbroker_schemas.commitment import Verdict
from capbroker_schemas.decoding import decode
from capbroker_schemas.errors import Code
from capbroker_schemas.fields import moment
from capbroker_schemas.holders import HoldersQuery
from capbroker_schemas.limits import MAX_CLOCK_SKEW_S
from capbroker_schemas.network import ReservationQuery
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.usage import UsageQuery
from na_adapter.dispatcher import Dispatcher
from na_adapter.metrics import NetworkMetrics
from na_adapter.outlook.outlook import Outlook
from na_adapter.rules import measurement
from na_adapter.rules.capacity import UNIT, Capacity
from na_adapter.rules.census import Census
from na_adapter.rules.envelopes import Forecast, derive_envelope
from na_adapter.rules.ledger import Ledger
from na_adapter.rules.network_agent import NetworkAgent
from na_adapter.settings import DomainSettings
from na_adapter.store.booking_repository import BookingRepository
from na_adapter.store.journal import Journal
from na_adapter.store.loader import Loader
from na_adapter.transport.listeners import Listeners
from na_adapter.usage import UsageMeter

if TYPE_CHECKING:
    from na_adapter.outlook.measured import MeasuredCapacity

_TICK_S, _MIN_TICK_S = 0.25, 0.02
# Bookings change all the time. Their effect on `available` is published at most this often.
_MIN_ENVELOPE_INTERVAL_S = 1.0
# A network that takes longer to say what it offers does not hold up the start. Its first envelope comes later.
_FIRST_OUTLOOK_S = 2.0
# The State Synchronizer waits twice this long for a listing.
_LISTING_S = 1.0
# A step of a preview is long, so the commands that it has held up get several turns of the event loop.
_BETWEEN_TRIAL_STEPS_S = 0.01


def claim_to(domain: str, bus: Bus, holder: str) -> Claim:
    taken = (
        f"domain {domain!r} is served by another Network Agent, with another store;"
        " stop that one, or give both the same PostgreSQL store to have a standby"
    )
    return Claim(bus, f"qos.na.{domain}.owner", holder, taken)


class Domain:
    def __init__(
        self, name: str, settings: DomainSettings, term: Term, holder: str, on_went_back: Callable[[], None]
    ) -> None:
        self.name = name
        self._settings = settings
        self._term = term
        self._on_went_back = on_went_back
        self.meter: UsageMeter | None = None
        self._bus = term.bus
        self._repository = BookingRepository(term.database, name)
        self._claim = claim_to(name, term.bus, holder)
        self._published_at = 0.0
        self._published_version = -1
        self._outlook = Outlook(name, settings)
        self._measured: MeasuredCapacity | None = None
        self._published_outlook: dict[str, Forecast] | None = None
        self._one_envelope_at_a_time = asyncio.Lock()
        self._one_census_at_a_time = asyncio.Lock()
        self._one_preview_at_a_time = asyncio.Lock()

    async def start(self, listeners: Listeners, retention_s: float, metrics: NetworkMetrics, tracer: Tracer) -> None:
        term, settings, resources = self._term, self._settings, self._term.resources
        await self._claim.make()
        stored = await persist(self._repository.capacity)
        measured = settings.prometheus.queries if settings.prometheus else {}
        changes = measurement.carried_over(stored, {each: settings.capacity[each] for each in measured})
        ledger = Ledger(Capacity(settings.capacity, changes), settings.profiles)
        self.agent = NetworkAgent(ledger, settings.lead_s)
        self.agent.changes.capacity = changes != stored
        self._journal = Journal(self.name, self.agent, self._repository, term.database, term.outbox)
        if await self._journal.commits.load(term):
            self._on_went_back()
        self._loader = loader = Loader(self._repository, term.database, ledger)
        try:
            dispatcher = Dispatcher(
                settings, self.agent, self._repository, loader, self._journal, term, self._outlook, metrics, tracer
            )
            self._dispatcher, self.driver = dispatcher, dispatcher.driver
            await loader.read_what_is_near(dispatcher.resume)
            await self.driver.open(listeners, resources)
            self._outlook.start(self.driver, term.tasks, resources)
            if settings.prometheus:
                from na_adapter.outlook.measured import MeasuredCapacity

                self._measured = MeasuredCapacity(self.name, settings.prometheus, ledger, self.driver.host.require_term)
                metrics.is_unknown = self._measured.is_unknown
        except CannotStart as error:
            raise CannotStart(f"domain {self.name!r}: {error}") from None
        self.agent.redate_changes(clock.now())
        if ledger.is_whole:
            self.agent.remind()
        else:
            term.tasks.spawn(self._read_the_rest())

        self.meter = UsageMeter(ledger)
        term.tasks.spawn(self.meter.keep_sampling())
        term.tasks.spawn(self._journal.run())
        term.tasks.spawn(loader.keep_sketch_stored())
        term.tasks.spawn(dispatcher.run())
        term.tasks.spawn(self.driver.follow_capacity(lambda resource: ledger.capacity.at(resource, clock.now()) / UNIT))
        await self._journal.commit()
        if self._measured:
            term.tasks.spawn(self._measured.follow(self._change_capacity))
        await asyncio.gather(*(wait_for(each, _FIRST_OUTLOOK_S) for each in self._first_answers))
        position = await persist(partial(term.database.position, self._journal.reader))
        self._is_new_since = None if position or self.agent.bookings else clock.now()
        tail = Tail(self._bus, POLICY, self._read_policy, position, [subjects.policy("*.*", self.name)])
        term.follow(tail)
        await term.subscribe(f"qos.na.{self.name}.>", self._receive)
        term.tasks.spawn(self._claim.keep())
        while self._is_formed and not await self._publish_envelope():
            await asyncio.sleep(_TICK_S)
        resources.enter_context(self._bus.on_reconnect(self._publish_soon))
        resources.enter_context(self._bus.on_reconnect(self.agent.remind))
        term.tasks.spawn(term.keep_forgetting(retention_s, self._repository.forget))
        term.tasks.spawn(self._keep_time())

    @property
    def _first_answers(self) -> list[asyncio.Event]:
        return [each.is_formed for each in (self._outlook, self._measured, self._loader) if each]

    @property
    def _is_formed(self) -> bool:
        return all(each.is_set() for each in self._first_answers)

    async def _read_the_rest(self) -> None:
        await self._loader.read_the_rest(self._dispatcher.resume)
        self.agent.remind()
        self._publish_soon()

    async def _read_policy(self, deliveries: list[Delivery]) -> None:
        if self._is_new_since and deliveries[0].position.time_ns / 1e9 < self._is_new_since:
            log.warning(
                "the domain was served before, but not from this store; check --store",
                domain=self.name,
                effect="the State Synchronizer puts bookings back, but sessions on a real network are not known here",
            )
        self._is_new_since = None
        await self._dispatcher.receive(deliveries)

    async def _keep_time(self) -> None:
        agent, roll_s = self.agent, self._settings.envelope_ttl_s / 3
        while True:
            await asyncio.sleep(min(_TICK_S, roll_s, max(agent.next_look_at - clock.now(), _MIN_TICK_S)))
            now = clock.now()
            agent.redate_changes(now)
            self._dispatcher.settle()
            if agent.changes.messages:
                await self._journal.commit()
            age_s = abs(now - self._published_at)
            is_outdated = agent.version != self._published_version and age_s >= _MIN_ENVELOPE_INTERVAL_S
            if age_s >= roll_s or is_outdated or self._outlook.at(now) != self._published_outlook:
                await self._publish_envelope()

    def _publish_soon(self) -> None:
        self._published_at = 0  # The server that we are back on may have lost its streams.

    async def _publish_envelope(self) -> bool:
        if not (self._is_formed and self._term.is_held):
            return False
        async with self._one_envelope_at_a_time:
            now, version = clock.now(), self.agent.version
            if -MAX_CLOCK_SKEW_S < now - self._published_at < 0.001:
                # The highest date counts, also after a small step back, and an envelope's ID counts milliseconds.
                now = max(now, self._published_at) + 0.001
            outlook = self._outlook.at(now)
            envelope = derive_envelope(self._loader.shown, self.name, self._settings, outlook.keys(), now, outlook)
            self._loader.note_published(envelope, len(self.agent.bookings))
            message = subjects.envelope(self.name), envelope.encode(), self._journal.commits.headers
            [failure] = await self._bus.store_all([message])
            if failure is None:
                self._published_at, self._published_version, self._published_outlook = now, version, outlook
            elif self._bus.connection.is_connected:
                log.warning("cannot publish an envelope", domain=self.name, reason=failure)
                with suppress(*BUS_ERRORS):
                    await self._bus.ensure_streams()
            return failure is None

    async def _receive(self, message: Msg) -> None:
        self._term.tasks.spawn((self._claim.hear if message.subject == self._claim.subject else self._serve)(message))

    async def _serve(self, message: Msg) -> None:
        if message.subject not in (subjects.reservations(self.name), subjects.changes(self.name)):
            await self._loader.whole()  # Those two need no booking but from the store.
        try:
            if message.subject == subjects.reservations(self.name):
                if (after := decode(ReservationQuery, message.data).after) is None:
                    await self._dispatcher.watch.look_at_all(_LISTING_S)
                answer = await self._repository.reservations(after)
            elif message.subject == subjects.capacity(self.name):
                if (change := decode(CapacityChange, message.data)).source == measurement.SOURCE:
                    raise Refusal(Code.INVALID_REQUEST, "source: is kept for measured capacity; choose another")
                answer = await self._change_capacity(change)
            elif message.subject == subjects.changes(self.name):
                decode(Empty, message.data)
                answer = self._announced().encode()
            elif message.subject == subjects.withdraw(self.name):
                answer = await self._withdraw(decode(Withdrawal, message.data).id)
            elif message.subject == subjects.usage(self.name) and self.meter:
                answer = self.meter.answer(decode(UsageQuery, message.data), clock.now()).encode()
            elif message.subject == subjects.holders(self.name):
                answer = await self._holders(decode(HoldersQuery, message.data))
            elif message.subject == subjects.preview(self.name):
                answer = await self._preview(decode(CapacityChange, message.data))
            else:
                known = "reservations, capacity, preview, changes, withdraw, usage or holders"
                raise Refusal(Code.INVALID_REQUEST, f"subject: must end in {known}")
        except Refusal as refusal:
            answer = Verdict.refusing(refusal).encode()
        except StoreError as error:
            failure = Refusal(Code.UNAVAILABLE, f"the adapter's store is failing ({error})", retryable=True)
            answer = Verdict.refusing(failure).encode()
        await self._bus.reply(message, answer)

    async def _holders(self, query: HoldersQuery) -> bytes:
        async with self._one_census_at_a_time:
            census = Census(self.agent, query, clock.now())
            for _ in census.steps():
                await asyncio.sleep(0)
            return census.answer(self._announced().changes).encode()

    async def _preview(self, change: CapacityChange) -> bytes:
        async with self._one_preview_at_a_time:
            trial = self.agent.preview(change, clock.now())
            for _ in trial.steps():
                await asyncio.sleep(_BETWEEN_TRIAL_STEPS_S)
            return trial.answer().encode()

    async def _change_capacity(self, change: CapacityChange) -> bytes:
        await self._loader.whole()
        if change.dry_run:
            return await self._preview(change)
        answer = await self._take_effect(partial(self.agent.change_capacity, change))
        log.info("capacity changed", domain=self.name, change=change.model_dump(mode="json"))
        return answer

    async def _withdraw(self, change_id: str) -> bytes:
        if any(
            (each.id, each.source) == (change_id, measurement.SOURCE) for each in self.agent.ledger.capacity.changes
        ):
            message = "id: the change is measured, and the next poll would bring it back; remove its query instead"
            raise Refusal(Code.INVALID_REQUEST, message)
        answer = await self._take_effect(partial(self.agent.withdraw_change, change_id))
        log.info("a change of capacity was withdrawn", domain=self.name, id=change_id)
        return answer

    async def _take_effect(self, change: Callable[[float], None]) -> bytes:
        before, now = self.agent.ledger.capacity, clock.now()
        change(now)
        self._dispatcher.settle()
        # Bad news goes before the envelope, since only it says what fits together. Good news needs the envelope first.
        if self.agent.ledger.capacity.is_ever_below(before, now):
            await self._journal.commit()
            await self._term.outbox.flushed()
        if not await self._publish_envelope():
            self._publish_soon()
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
            for each in self.agent.ledger.capacity.announced(clock.now())
        ]
        return AnnouncedChanges(changes=sorted(changes, key=lambda each: each.start_at))
