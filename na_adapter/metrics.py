"""The adapter's metrics. Each label has a fixed set of values, or comes from the settings."""

import time
from collections.abc import Awaitable
from typing import TYPE_CHECKING

from prometheus_client import Counter, Histogram

from capbroker.metrics import LATENCY_BUCKETS_S, Gauges, Metrics
from na_adapter.capacity import UNIT
from na_adapter.drivers.base import Refused, Unavailable
from schemas.network import Action

if TYPE_CHECKING:
    from na_adapter.service import Adapter


class AdapterMetrics(Metrics):
    def __init__(self, adapter: "Adapter") -> None:
        super().__init__(adapter, "adapter")
        self._adapter = adapter
        self._seconds = Histogram(
            "capbroker_network_call_seconds",
            "How long the network took over a policy command.",
            ["domain", "action"],
            buckets=LATENCY_BUCKETS_S,
            registry=self.registry,
        )
        self._failures = Counter(
            "capbroker_network_failures",
            "Policy commands that the network did not carry out.",
            ["domain", "code"],
            registry=self.registry,
        )

    def of_domain(self, domain: str) -> "NetworkMetrics":
        return NetworkMetrics(domain, self._seconds, self._failures)

    def _readings(self, gauges: Gauges) -> list[Awaitable[None]]:
        return [self._usage(gauges)]

    async def _usage(self, gauges: Gauges) -> None:
        now = time.time()
        for name, domain in self._adapter.domains.items():
            for resource, (booked, capacity) in (domain.meter.levels(now) if domain.meter else {}).items():
                labels = {"domain": name, "resource": resource}
                gauges.set("capbroker_booked", "What is booked now, in the resource's unit.", booked / UNIT, **labels)
                gauges.set("capbroker_capacity", "What the domain can carry now.", capacity / UNIT, **labels)


class NetworkMetrics:
    def __init__(self, domain: str, seconds: Histogram, failures: Counter) -> None:
        self._seconds = {action: seconds.labels(domain, action) for action in Action}
        self._refused, self._unavailable = (failures.labels(domain, code) for code in ("refused", "unavailable"))

    def count_call(self, action: Action, seconds: float, failure: Refused | Unavailable | None) -> None:
        self._seconds[action].observe(seconds)
        if failure:
            (self._refused if isinstance(failure, Refused) else self._unavailable).inc()
