"""The Broker as a service: its components, wired to the bus and the store."""

import asyncio
import time
from collections.abc import Iterable
from contextlib import AsyncExitStack, suppress
from functools import partial

from broker import intake
from broker.callers import Callers
from broker.commitment_repository import SCHEMA, CommitmentRepository
from broker.envelope_validator import EnvelopeValidator
from broker.envelope_watch import EnvelopeWatch
from broker.front_door import FrontDoor
from broker.inputs import Command, FromNetwork, Input
from broker.notification_manager import NotificationManager
from broker.queries import Queries
from broker.settings import BrokerSettings
from broker.state_synchronizer import StateSynchronizer
from broker.step import Components
from broker.timekeeper import Timekeeper
from capbroker.bus import BUS_ERRORS
from capbroker.database import persist
from capbroker.service import Service
from capbroker.streams import LOG, claim_log
from capbroker.tail import Delivery, Tail
from schemas.network import CapChange
from schemas.trajectory import Trajectory

_RETRY_S = 0.5


class Broker(Service):
    def __init__(self, nats_url: str, store: str, settings: BrokerSettings, domains: Iterable[str] = ()) -> None:
        super().__init__(nats_url, store, SCHEMA, settings.retention_s)
        self.components = Components(settings, EnvelopeValidator(domains))

    async def _start(self, resources: AsyncExitStack) -> None:
        components, callers = self.components, Callers()
        repository = CommitmentRepository(self.database)
        self._order = NotificationManager(repository, self.outbox, components, callers)
        self._envelopes = EnvelopeWatch(self.bus, components.envelopes, repository, self._order)
        self._log = Tail(self.bus, LOG, self._apply, await self.database.position(LOG))
        synchronizer = StateSynchronizer(self.bus, repository, self._order, components)
        timekeeper = Timekeeper(repository, self._order, self._catch_up)
        self._order.on_due = timekeeper.note
        self.outbox.on_late = timekeeper.note_late

        claim = partial(self._claim_log, await persist(repository.store_id))
        await claim()
        self.bus.on_reconnect.append(lambda: self.tasks.spawn(claim()))  # The log may have been wiped.

        # Envelopes first, then the log, and only then do deadlines fire.
        await self._envelopes.load()
        self.tasks.spawn(self._envelopes.tail.run())
        await self._envelopes.tail.caught_up()
        self.tasks.spawn(self._log.run())
        await self._log.caught_up()
        self.tasks.spawn(self._envelopes.keep_reviewing(self._log))
        self.tasks.spawn(timekeeper.run())
        self.tasks.spawn(timekeeper.keep_forgetting(components.settings.retention_s))
        self.tasks.spawn(synchronizer.run())
        queries = Queries(repository)
        await FrontDoor(self.bus, self.tasks, components, callers, queries, self._envelopes, synchronizer).open()

    async def _claim_log(self, store_id: str) -> None:
        while True:
            with suppress(*BUS_ERRORS):
                await self.bus.ensure_streams()
                return await claim_log(self.bus.jetstream, store_id)
            await asyncio.sleep(_RETRY_S)

    async def _apply(self, deliveries: list[Delivery]) -> None:
        inputs = [given for each in deliveries if (given := intake.read(each.subject, each.headers, each.body))]
        if not self._envelopes.tail.is_following or any(map(self._may_need_newer_envelope, inputs)):
            await self._envelopes.tail.caught_up()
        await self._order.apply(inputs, deliveries[-1].position)

    def _may_need_newer_envelope(self, given: Input) -> bool:
        """Envelopes come on a stream of their own, so a message can overtake the one that its sender has seen."""
        validator = self.components.envelopes
        match given:
            case FromNetwork(message=CapChange()):
                return True
            case Command(body=Trajectory(domain=domain, envelope_id=named)):
                return not validator.fresh(domain, time.time()) or bool(named and not validator.knows(domain, named))
        return False

    async def _catch_up(self) -> None:
        await self._envelopes.tail.caught_up()
        await self._log.caught_up()
        await self.outbox.flushed()
