"""One domain at work: its Network Agent, wired to the bus, the store and the clock."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from nats.aio.msg import Msg

from capbroker.nats.connection import CannotStart
from capbroker_runtime import clock
from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.bus.streams import POLICY
from capbroker_runtime.bus.tail import Delivery, Tail
from capbroker_runtime.claim import Claim
from capbroker_runtime.store.database import persist
from capbroker_runtime.tasks import wait_for
from capbroker_runtime.telemetry.logs import log
from capbroker_runtime.telemetry.tracing import Tracer
from capbroker_runtime.term import Term
from capbroker_schemas import subjects
from na_adapter.desk import Desk
from na_adapter.dispatcher import Dispatcher
from na_adapter.metrics import NetworkMetrics
from na_adapter.outlook.outlook import Outlook
from na_adapter.publisher import Publisher
from na_adapter.rules import measurement
from na_adapter.rules.capacity import UNIT, Capacity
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
# A network that takes longer to say what it offers does not hold up the start. Its first envelope comes later.
_FIRST_OUTLOOK_S = 2.0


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
        self._outlook = Outlook(name, settings)
        self._measured: MeasuredCapacity | None = None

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
        first_answers = [each.is_formed for each in (self._outlook, self._measured, loader) if each]
        self._publisher = publisher = Publisher(
            self.name, settings, self.agent, loader, self._journal, term, self._outlook, first_answers
        )
        self._desk = Desk(self.agent, self._repository, loader, self._journal, term, dispatcher, publisher, self.meter)
        term.tasks.spawn(self.meter.keep_sampling())
        term.tasks.spawn(self._journal.run())
        term.tasks.spawn(loader.keep_sketch_stored())
        term.tasks.spawn(dispatcher.run())
        term.tasks.spawn(self.driver.follow_capacity(lambda resource: ledger.capacity.at(resource, clock.now()) / UNIT))
        await self._journal.commit()
        if self._measured:
            term.tasks.spawn(self._measured.follow(self._desk.change_capacity))
        await asyncio.gather(*(wait_for(each, _FIRST_OUTLOOK_S) for each in first_answers))
        position = await persist(partial(term.database.position, self._journal.reader))
        self._is_new_since = None if position or self.agent.bookings else clock.now()
        tail = Tail(self._bus, POLICY, self._read_policy, position, [subjects.policy("*.*", self.name)])
        term.follow(tail)
        await term.subscribe(f"qos.na.{self.name}.>", self._receive)
        term.tasks.spawn(self._claim.keep())
        while publisher.is_formed and not await publisher.publish():
            await asyncio.sleep(_TICK_S)
        resources.enter_context(self._bus.on_reconnect(publisher.publish_soon))
        resources.enter_context(self._bus.on_reconnect(self.agent.remind))
        term.tasks.spawn(term.keep_forgetting(retention_s, self._forget))
        term.tasks.spawn(self._keep_time())

    async def _forget(self, ended_before: float, limit: int) -> int:
        self.agent.books.past.forget(ended_before)
        return await self._repository.forget(ended_before, limit)

    async def _read_the_rest(self) -> None:
        await self._loader.read_the_rest(self._dispatcher.resume)
        self.agent.remind()
        self._publisher.publish_soon()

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
        agent, publisher = self.agent, self._publisher
        while True:
            await asyncio.sleep(min(_TICK_S, publisher.renewal_s, max(agent.next_look_at - clock.now(), _MIN_TICK_S)))
            now = clock.now()
            agent.redate_changes(now)
            self._dispatcher.settle()
            if agent.changes.messages:
                await self._journal.commit()
            if publisher.is_due(now):
                await publisher.publish()

    async def _receive(self, message: Msg) -> None:
        serve = self._claim.hear if message.subject == self._claim.subject else self._desk.serve
        self._term.tasks.spawn(serve(message))
