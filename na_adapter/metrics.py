"""The adapter's metrics. Each label has a fixed set of values, or comes from the settings."""

import time
from collections.abc import Awaitable, Callable, Mapping

from prometheus_client import Counter, Histogram

from capbroker_runtime.telemetry.metrics import LATENCY_BUCKETS_S, Gauges, Metrics, Vitals
from capbroker_schemas.network import Action
from na_adapter.rules.capacity import UNIT
from na_adapter.rules.session import Refused, Unavailable
from na_adapter.usage import UsageMeter


class AdapterMetrics(Metrics):
    def __init__(self, vitals: Vitals, meters: Callable[[], Mapping[str, UsageMeter]]) -> None:
        """`meters` gives those of the domains that are served now, by name."""
        super().__init__(vitals, "adapter")
        self._meters = meters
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
        for name, meter in self._meters().items():
            for resource, (booked, capacity) in meter.levels(now).items():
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
