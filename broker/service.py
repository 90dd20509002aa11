"""The Broker as a service: a front door that is always open, and an `Owner` for the partitions that it holds."""

import asyncio
from collections.abc import Iterable, Mapping
from contextlib import AsyncExitStack, suppress
from functools import partial

from nats.aio.msg import Msg

from broker.door.callers import Callers
from broker.door.front_door import FrontDoor
from broker.door.queries import Queries
from broker.door.replicas import Replicas
from broker.metrics import BrokerMetrics
from broker.model.settings import AgentLimits, BrokerSettings
from broker.rules.envelope_validator import EnvelopeValidator
from broker.rules.step import Components
from broker.store import conversion, quota, store_format
from broker.store.commitment_repository import CommitmentRepository
from broker.store.overview import StoreOverview
from broker.writer.envelope_watch import EnvelopeWatch
from broker.writer.owner import Owner
from capbroker.nats.connection import BUS_ERRORS, CannotStart, Denied
from capbroker_runtime.bus.streams import (
    ANOTHER_STORE,
    PARTITIONS,
    StreamSettings,
    claim_log,
    log_owner,
    update_streams,
)
from capbroker_runtime.claim import Claim
from capbroker_runtime.service import Service
from capbroker_runtime.store.database import persist
from capbroker_runtime.tasks import wait_for
from capbroker_runtime.term import Term
from capbroker_schemas.sync import SyncReport

_RETRY_S = 0.5
_CLAIM_S = 5.0


class Broker(Service):
    pools_leases = True
    log_prefix = "qos.cmd"
    metrics: BrokerMetrics
    lease_of = staticmethod(store_format.lease_of)

    def __init__(
        self,
        nats_url: str,
        store: str,
        settings: BrokerSettings,
        domains: Iterable[str] = (),
        agents: Mapping[str, AgentLimits] | None = None,
    ) -> None:
        streams = StreamSettings(settings.retention_s, settings.stream_replicas, settings.stream_max_bytes)
        super().__init__(nats_url, store, store_format.SCHEMA, [str(each) for each in range(PARTITIONS)], streams)
        self.components = Components(settings, EnvelopeValidator(domains), agents=agents or {})
        self.queries = Queries(CommitmentRepository(self.database))
        self.envelopes = EnvelopeWatch(self.bus, self.components.envelopes)
        self.metrics = BrokerMetrics(
            self.vitals, StoreOverview(self.database), self.components.envelopes, self.last_sync
        )
        self._callers = Callers(self.bus, self.tasks, self.metrics.count_refusal)
        self._replicas = Replicas(self.bus, self._callers, self.may_have_replicas)

    async def last_sync(self) -> tuple[float, SyncReport] | None:
        """When the State Synchronizer last went over all partitions, and what it found."""
        last = await self._replicas.passes(new=False)
        return (last.at, last.report) if last.report else None

    async def _check(self) -> None:
        # In this order, since a replica that starts just now writes the store's ID before it claims the log.
        owner = await self.bus.past_any_election(partial(log_owner, self.bus.jetstream))
        store_id, copy_id = await self.database.glance()
        if owner not in (None, store_id):
            raise CannotStart(ANOTHER_STORE)
        await self._work_claim(copy_id).check()

    async def _set_up_streams(self) -> None:
        await update_streams(self.bus.jetstream, self.bus.streams)
        await self.bus.ensure_streams()

    async def _start(self, resources: AsyncExitStack) -> None:
        store_id = await persist(self.database.store_id)
        await self._claim_log(store_id)
        await self._claim_work()
        await conversion.convert_records(self.database)
        if self.components.settings.max_live_per_agent:
            await quota.prepare(self.database)
        self.envelopes.load(await CommitmentRepository(self.database).envelopes())
        self.tasks.spawn(self.envelopes.run())
        await self.envelopes.tail.caught_up()
        await self._claim_log(store_id)  # Of two that began together, only the one that wrote last goes on.
        self.tasks.spawn(self._keep_claim(store_id))

        await self._replicas.listen()
        await self._take_ownership(resources)
        self.door = door = FrontDoor(
            self.bus,
            self.tasks,
            self._callers,
            self.queries,
            self._replicas,
            self.metrics,
            self.envelopes.latest,
            lambda: self.ownership.reaches_store,
        )
        await door.open(self.components.settings)
        resources.push_async_callback(door.close)

    def _begin_term(self, term: Term) -> None:
        owner = Owner(term, self.components, self.envelopes, self._replicas, self.metrics, self.tracer)
        term.begin(owner.start, owner.alarm.note_late)

    def _work_claim(self, copy_id: str) -> Claim:
        """The log cannot tell its store from a backup of it."""
        taken = "another Broker is at work on this NATS, with another copy of this store; stop that one first"
        return Claim(self.bus, "qos.broker.owner", copy_id, taken)

    async def _claim_work(self) -> None:
        claim = self._work_claim(await persist(self.database.copy_id))

        async def receive(message: Msg) -> None:
            self.tasks.spawn(claim.hear(message))

        await claim.make()
        await self.bus.connection.subscribe(claim.subject, cb=receive)
        self.tasks.spawn(claim.keep())

    async def _claim_log(self, store_id: str) -> None:
        while True:
            try:
                if await claim_log(self.bus.jetstream, store_id):
                    # The adapter may have been the first to make the streams anew, and it knows no retention.
                    await update_streams(self.bus.jetstream, self.bus.streams)
                return
            except Denied:
                raise
            except BUS_ERRORS:
                await asyncio.sleep(_RETRY_S)
            with suppress(*BUS_ERRORS):
                await self.bus.ensure_streams()

    async def _keep_claim(self, store_id: str) -> None:
        """The log may be wiped at any time, and another Broker may then find it first."""
        reconnected = asyncio.Event()
        with self.bus.on_reconnect(reconnected.set):
            while True:
                await wait_for(reconnected, _CLAIM_S)
                reconnected.clear()
                await self._claim_log(store_id)
