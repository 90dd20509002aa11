"""The adapter as a service: a Network Agent for each domain of the settings."""

from collections.abc import Mapping
from contextlib import AsyncExitStack
from functools import partial

from capbroker.nats.connection import CannotStart
from capbroker_runtime.bus.streams import StreamSettings
from capbroker_runtime.service import Service
from capbroker_runtime.store.database import persist
from capbroker_runtime.term import Term
from capbroker_schemas.limits import DEFAULT_RETENTION_S
from na_adapter.checks import check_can_open, check_files
from na_adapter.domain import Domain, claim_to
from na_adapter.metrics import AdapterMetrics
from na_adapter.settings import DomainSettings
from na_adapter.store import store_format
from na_adapter.transport.listeners import Listeners


class Adapter(Service):
    pools_leases = False
    metrics: AdapterMetrics
    lease_of = staticmethod(store_format.lease_of)

    def __init__(
        self,
        nats_url: str,
        store: str,
        domains: Mapping[str, DomainSettings],
        retention_s: float = DEFAULT_RETENTION_S,
        stream_replicas: int | None = None,
        stream_max_bytes: int | None = None,
    ) -> None:
        streams = StreamSettings(replicas=stream_replicas, max_bytes=stream_max_bytes)
        super().__init__(nats_url, store, store_format.SCHEMA, list(domains), streams)
        self.metrics = AdapterMetrics(
            self.vitals, lambda: {name: (each.agent, each.meter) for name, each in self.domains.items() if each.meter}
        )
        self._settings = domains
        self._retention_s = retention_s
        self._listeners = Listeners(waits_for_port=self.may_have_replicas)
        # Those that it owns now. For the others it stands by.
        self.domains: dict[str, Domain] = {}

    async def _check(self) -> None:
        _, holder = await self.database.glance()
        for index, (name, settings) in enumerate(self._settings.items()):
            await claim_to(name, self.bus, holder).check()
            try:
                await check_files(settings)
                await check_can_open(settings, [*self._settings.values()][:index], self.may_have_replicas)
            except CannotStart as error:
                raise CannotStart(f"domain {name!r}: {error}") from None

    async def _start(self, resources: AsyncExitStack) -> None:
        self._holder = await persist(self.database.copy_id)
        await self._take_ownership(resources)

    def _begin_term(self, term: Term) -> None:
        term.begin(partial(self._serve_domain, term))

    async def _serve_domain(self, term: Term) -> None:
        [name] = term.names
        self.domains[name] = Domain(name, self._settings[name], term, self._holder, self.metrics.note_store_went_back)
        term.resources.callback(self.domains.pop, name)
        await self.domains[name].start(self._listeners, self._retention_s, self.metrics.of_domain(name), self.tracer)
