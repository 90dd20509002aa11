"""Prometheus metrics. A service counts events as they happen, and reads every gauge only when it is scraped."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from prometheus_client import CollectorRegistry, ProcessCollector, disable_created_metrics, generate_latest
from prometheus_client.metrics_core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from capbroker.nats.connection import BUS_ERRORS
from capbroker_runtime.errors import StoreError
from capbroker_schemas.refusal import Refusal

# From a simulated network to an operator's cold profile, and on to the default admission timeout.
LATENCY_BUCKETS_S = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20)
_READING_TIMEOUT_S = 3.0
_PROCESS = ProcessCollector(registry=None)

disable_created_metrics()  # type: ignore[no-untyped-call]


class Gauges(Collector):
    """The readings of one scrape."""

    def __init__(self) -> None:
        self._families: dict[str, Metric] = {}

    def set(self, name: str, meaning: str, value: float, **labels: str) -> None:
        self._families.setdefault(name, GaugeMetricFamily(name, meaning)).add_sample(name, labels, value)

    def collect(self) -> Iterable[Metric]:
        return self._families.values()


class Vitals(NamedTuple):
    """How to read what every service reports."""

    is_healthy: Callable[[], Awaitable[bool]]
    unsent: Callable[[], int]
    unread: Callable[[], Awaitable[int]]


class Metrics(ABC):
    """A registry for each service, since one process may run several."""

    def __init__(self, vitals: Vitals, role: str) -> None:
        self.registry = CollectorRegistry()
        self._vitals = vitals
        self._role = role
        self._went_back_at = 0.0

    def note_store_went_back(self) -> None:
        """The store was found to lack commits that it once had, as after a restore or a failover."""
        self._went_back_at = time.time()

    @abstractmethod
    def _readings(self, gauges: Gauges) -> list[Awaitable[None]]:
        """The service's own."""

    async def read(self, gauges: Gauges) -> None:
        """What cannot be read, as in an outage, is left out. A zero would look like good news."""
        # A time and not a count: this often happens before the first scrape, where `increase` would miss it.
        meaning = "When the store was last found to have lost commits, or 0."
        gauges.set("capbroker_store_went_back_timestamp_seconds", meaning, self._went_back_at, role=self._role)
        await asyncio.gather(*map(_if_possible, [self._backlog(gauges), *self._readings(gauges)]))
        await self._ready(gauges)  # Last, or its probe would count as backlog.

    async def _ready(self, gauges: Gauges) -> None:
        is_ready = await self._vitals.is_healthy()
        gauges.set("capbroker_ready", "1 while a command could get its verdict.", is_ready, role=self._role)

    async def _backlog(self, gauges: Gauges) -> None:
        unsent = self._vitals.unsent()
        gauges.set("capbroker_outbox_messages", "Stored, and not yet published.", unsent, role=self._role)
        unread = await self._vitals.unread()
        gauges.set("capbroker_log_lag_messages", "In the stream, and not yet handled.", unread, role=self._role)


async def scrape(services: Sequence[Metrics]) -> bytes:
    gauges = Gauges()
    await asyncio.gather(*(each.read(gauges) for each in services))
    collectors: list[Collector] = [gauges, *(each.registry for each in services), _PROCESS]
    return b"".join(map(generate_latest, collectors))


async def _if_possible(reading: Awaitable[None]) -> None:
    with suppress(*BUS_ERRORS, StoreError, Refusal):
        await asyncio.wait_for(reading, _READING_TIMEOUT_S)
