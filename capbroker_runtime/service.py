"""What the Broker and the adapter have in common: a bus, a store, terms of ownership, and an orderly start and stop."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from contextlib import AsyncExitStack
from functools import partial
from typing import Self

from capbroker.nats.connection import BUS_ERRORS, CannotStart
from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.bus.outgoing import Outgoing
from capbroker_runtime.bus.streams import StreamSettings, check_room, refusal_of_streams
from capbroker_runtime.clock import Clock
from capbroker_runtime.errors import StoreError
from capbroker_runtime.health import Health
from capbroker_runtime.ownership import Ownership
from capbroker_runtime.store.database import Schema
from capbroker_runtime.store.engines import database_at, is_postgres
from capbroker_runtime.store.tenure import Tenure
from capbroker_runtime.tasks import Tasks
from capbroker_runtime.telemetry.export import open_tracer
from capbroker_runtime.telemetry.metrics import Metrics, Vitals
from capbroker_runtime.term import Term


class Service(ABC):
    """Runs inside `async with`, and answers from the moment that the block is entered."""

    # True where the leases are equal parts of one job: replicas even them out, and one term covers a replica's all.
    pools_leases: bool
    metrics: Metrics
    # The subjects under which this service may write to the log.
    log_prefix = "qos.net"

    def __init__(
        self, nats_url: str, store: str, schema: Schema, leases: Collection[str], streams: StreamSettings
    ) -> None:
        self._nats_url = nats_url
        self._leases = leases
        self._resources = AsyncExitStack()
        self.tasks = Tasks()
        self.clock = Clock()
        self.bus = Bus(streams, on_closed=self.tasks.fail)
        # For reading. What is written goes through a term's own.
        self.database = database_at(store, schema)
        self.may_have_replicas = is_postgres(store)
        self.ownership = Ownership(self._begin, together=self.pools_leases)
        self.health = Health(self.bus, self.database, self.ownership, self.log_prefix, self.tasks)
        self.vitals = Vitals(self.is_healthy, self.ownership.unsent, self.ownership.unread)

    @staticmethod
    @abstractmethod
    def lease_of(message: Outgoing) -> str:
        """Whose message it is."""

    @abstractmethod
    async def _start(self, resources: AsyncExitStack) -> None:
        """Start what runs whether or not anything is owned, and call `_take_ownership` when ready for it."""

    @abstractmethod
    def _begin_term(self, term: Term) -> None:
        """Call the term's `begin` with the owner's work."""

    async def __aenter__(self) -> Self:
        self.clock.make_current()  # First, so that the connection's own tasks see it.
        async with AsyncExitStack() as resources:
            await self._connect_and_check(resources)
            try:
                await self.bus.past_any_election(self._set_up_streams)
            except BUS_ERRORS as error:
                raise refusal_of_streams(error) from None
            await self.database.open()
            resources.push_async_callback(self.database.close)

            name = f"capbroker-{self.database.schema.owner.lower()}"
            self.tracer = await resources.enter_async_context(open_tracer(name))
            resources.push_async_callback(self.tasks.stop)
            try:
                await self.clock.resume(self.database)
                self.tasks.spawn(self.clock.keep_watch(self.database))
                await self.tasks.supervise(self._start(resources))
            except StoreError as error:
                raise CannotStart(f"the store is failing: {error}") from None
            self._resources = resources.pop_all()
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._resources.aclose()

    async def watch(self) -> None:
        """Wait for as long as the service runs well, and raise what stops it."""
        await self.tasks.watch()

    async def is_healthy(self) -> bool:
        return await self.health.obstacle() is None

    async def rehearse(self) -> None:
        """In place of a start: raise what would refuse one, and change nothing."""
        async with AsyncExitStack() as resources:
            await self._connect_and_check(resources)

    async def _connect_and_check(self, resources: AsyncExitStack) -> None:
        """Every check comes before the first change, so that a refused start leaves all as it was."""
        await self.bus.open(self._nats_url, f"capbroker {self.database.schema.owner}")
        resources.push_async_callback(self.bus.close)
        try:
            await self._check()
            await self.bus.past_any_election(partial(check_room, self.bus.jetstream, self.bus.streams))
        except BUS_ERRORS as error:
            raise refusal_of_streams(error) from None

    async def _check(self) -> None:
        """Raise `CannotStart` if the store or the settings will not do, or if the work is another's."""
        await self.database.glance()

    async def _set_up_streams(self) -> None:
        await self.bus.ensure_streams()

    async def _take_ownership(self, resources: AsyncExitStack) -> None:
        resources.push_async_callback(self.ownership.give_up)
        if self.may_have_replicas:
            from capbroker_runtime.store.leases import Leases
            from capbroker_runtime.store.postgres import Postgres

            assert isinstance(self.database, Postgres)
            leases = Leases(self.database, self._leases, self.pools_leases, self.metrics.note_store_went_back)
            await self.ownership.share(leases, lambda: self.bus.connection.is_connected, self.tasks.fail)
        else:
            from capbroker_runtime.store.sqlite import Sqlite

            assert isinstance(self.database, Sqlite)
            await self.ownership.own_all(self.database, self._leases, self.tasks.fail)
        await self.ownership.settled()

    def _begin(self, tenure: Tenure) -> Term:
        term = Term(tenure, self.bus, self.lease_of, self.tasks.fail)
        self._begin_term(term)
        return term
