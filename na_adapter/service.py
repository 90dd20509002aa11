"""The adapter as a service: a Network Agent for each domain of the settings."""

from collections.abc import Mapping
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from capbroker.service import Service
from capbroker.streams import DEFAULT_RETENTION_S
from na_adapter.booking_repository import SCHEMA
from na_adapter.domain import Domain
from na_adapter.settings import DomainSettings

if TYPE_CHECKING:
    from na_adapter.transport.listener import Listener


class Adapter(Service):
    def __init__(
        self, nats_url: str, store: str, domains: Mapping[str, DomainSettings], retention_s: float = DEFAULT_RETENTION_S
    ) -> None:
        super().__init__(nats_url, store, SCHEMA)
        self.domains = {name: Domain(name, settings, self) for name, settings in domains.items()}
        self._retention_s = retention_s

    async def _start(self, resources: AsyncExitStack) -> None:
        listeners: dict[str, Listener] = {}
        for domain in self.domains.values():
            await domain.start(listeners, resources)
            self.tasks.spawn(domain.keep_forgetting(self._retention_s))
