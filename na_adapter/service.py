"""The adapter as a service: a Network Agent for each domain of the settings."""

import asyncio
from collections.abc import Mapping
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from capbroker.service import Service
from capbroker.streams import DEFAULT_RETENTION_S, StreamSettings
from capbroker.term import Term
from na_adapter import store_format
from na_adapter.domain import Domain
from na_adapter.settings import DomainSettings

if TYPE_CHECKING:
    from na_adapter.transport.listener import Listener


class Adapter(Service):
    pools_leases = False
    lease_of = staticmethod(store_format.lease_of)

    def __init__(
        self,
        nats_url: str,
        store: str,
        domains: Mapping[str, DomainSettings],
        retention_s: float = DEFAULT_RETENTION_S,
        stream_replicas: int | None = None,
    ) -> None:
        super().__init__(nats_url, store, store_format.SCHEMA, list(domains), StreamSettings(replicas=stream_replicas))
        self._settings = domains
        self._retention_s = retention_s
        self._listeners: dict[str, Listener] = {}
        self._one_start_at_a_time = asyncio.Lock()  # Domains may share a listener.
        # Those that it owns now. For the others it stands by.
        self.domains: dict[str, Domain] = {}

    async def _start(self, resources: AsyncExitStack) -> None:
        await self._take_ownership(resources)

    async def _start_term(self, term: Term) -> None:
        [name] = term.names
        self.domains[name] = Domain(name, self._settings[name], term)
        term.resources.callback(self.domains.pop, name)
        async with self._one_start_at_a_time:
            await self.domains[name].start(self._listeners, self._retention_s)
