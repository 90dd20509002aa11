"""What a Broker does for the partitions that it owns: reading their log, keeping their time, comparing their state."""

import asyncio
from contextlib import suppress

from broker.door import intake
from broker.door.replicas import Pass, Replicas
from broker.metrics import BrokerMetrics
from broker.model.inputs import Command, FromNetwork, Input
from broker.rules.step import Components
from broker.store.commitment_repository import CommitmentRepository
from broker.store.conversion import convert_messages
from broker.store.store_format import reader_of
from broker.writer.alarm import Alarm
from broker.writer.envelope_watch import EnvelopeReview, EnvelopeWatch
from broker.writer.notification_manager import NotificationManager
from broker.writer.roll_forward import RollForward
from broker.writer.state_synchronizer import StateSynchronizer
from broker.writer.timekeeper import Timekeeper
from capbroker_runtime import clock
from capbroker_runtime.bus.streams import LOG, log_subjects, partition_of
from capbroker_runtime.bus.tail import Delivery, Tail
from capbroker_runtime.health import log_takes_writes
from capbroker_runtime.store.database import Statement, persist, save_positions
from capbroker_runtime.store.position import Position
from capbroker_runtime.telemetry.tracing import Tracer
from capbroker_runtime.term import Term
from capbroker_schemas.commands import Adaptation, Amendment
from capbroker_schemas.network import CapChange
from capbroker_schemas.trajectory import Trajectory

_PROBE_S = 1.0


class Owner:
    def __init__(
        self,
        term: Term,
        components: Components,
        envelopes: EnvelopeWatch,
        replicas: Replicas,
        metrics: BrokerMetrics,
        tracer: Tracer,
    ) -> None:
        self._term = term
        self._components = components
        self._envelopes = envelopes
        self._replicas = replicas
        self._metrics = metrics
        self._partitions = frozenset(map(int, term.names))
        self._readers = {partition: reader_of(partition) for partition in self._partitions}
        # One consumer reads from the hindmost partition's position. These are the others', until it has passed them.
        self._ahead: dict[int, Position] = {}
        self._repository = CommitmentRepository(term.database, self._partitions)
        self.alarm = Alarm()
        self._order = NotificationManager(self._repository, term, components, self.alarm, replicas, metrics, tracer)
        self._synchronizer = StateSynchronizer(term.bus, self._repository, self._order, components)

    async def start(self) -> None:
        """Envelopes first, then the log, and only then do deadlines fire."""
        term, repository = self._term, self._repository
        if await RollForward(term, repository, self._components).run():
            self._metrics.note_store_went_back()

        self._log = Tail(term.bus, LOG, self._apply, await persist(self._hindmost), log_subjects(self._partitions))
        await self._envelopes.tail.caught_up()
        term.follow(self._log)
        await self._log.caught_up()
        term.tasks.spawn(EnvelopeReview(self._envelopes, repository, self._order, self._log).run())
        timekeeper = Timekeeper(
            repository, self._order, self.alarm, self._components.envelopes, self._catch_up, self._log_takes_writes
        )
        term.resources.enter_context(term.bus.on_reconnect(timekeeper.note_outage))
        term.tasks.spawn(timekeeper.run())
        term.tasks.spawn(term.keep_forgetting(self._components.settings.retention_s, self._order.forget))
        term.tasks.spawn(self._synchronizer.run())
        if 0 in self._partitions:  # One replica is enough.
            term.tasks.spawn(convert_messages(term.database, gently=True))
        await self._replicas.offer_passes(term, self._partitions, self._pass)

    async def _log_takes_writes(self) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(_PROBE_S):
                return await log_takes_writes(self._term.bus, "qos.cmd")
        return False

    async def _hindmost(self) -> Position | None:
        stored = {each: await self._term.database.position(reader) for each, reader in self._readers.items()}
        known = {partition: position for partition, position in stored.items() if position}
        hindmost = Position(*map(min, zip(*known.values(), strict=True))) if len(known) == len(stored) else None
        self._ahead = {partition: position for partition, position in known.items() if position != hindmost}
        return hindmost

    async def _apply(self, deliveries: list[Delivery]) -> None:
        inputs = [
            given
            for each in deliveries
            if (given := intake.read(each.subject, each.headers, each.body))
            if not (self._ahead and self._was_applied(given, each.position))
        ]
        if not self._envelopes.tail.is_following or any(map(self._may_need_newer_envelope, inputs)):
            await self._envelopes.tail.caught_up()
        await self._order.apply(inputs, self._advance(deliveries[-1].position))

    def _was_applied(self, given: Input, position: Position) -> bool:
        reached = self._ahead.get(partition_of(given.commitment_id))
        return reached is not None and reached.covers(position)

    def _advance(self, position: Position) -> Statement:
        if self._ahead:
            self._ahead = {each: reached for each, reached in self._ahead.items() if reached.covers(position)}
        return save_positions([reader for each, reader in self._readers.items() if each not in self._ahead], position)

    def _may_need_newer_envelope(self, given: Input) -> bool:
        """Envelopes come on a stream of their own, so a message can overtake the one that its sender has seen."""
        validator = self._components.envelopes
        match given:
            case FromNetwork(message=CapChange()):
                return True
            case Command(body=Trajectory(envelope_id=named) as trajectory):
                domains = trajectory.domains
                is_unknown = named and not any(validator.knows(domain, named) for domain in domains)
                return bool(is_unknown) or not all(validator.fresh(domain, clock.now()) for domain in domains)
            case Command(body=Adaptation(phases=phases) | Amendment(phases=phases)) if phases:
                return any(phase.domain and not validator.fresh(phase.domain, clock.now()) for phase in phases)
        return False

    async def _catch_up(self) -> None:
        await self._envelopes.tail.caught_up()
        await self._log.caught_up()
        await self._term.outbox.flushed()

    async def _pass(self, new: bool) -> Pass:
        if new:
            await self._synchronizer.synchronize()
        at, report = self._synchronizer.last_pass or (0, None)
        return Pass(partitions=self._partitions, at=at, report=report)
