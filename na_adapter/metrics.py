"""The adapter's metrics. Each label has a fixed set of values, or comes from the settings."""

import time
from collections.abc import Awaitable, Callable, Mapping

from prometheus_client import Counter, Histogram

from capbroker_runtime.telemetry.metrics import LATENCY_BUCKETS_S, Gauges, Metrics, Vitals
from capbroker_schemas.network import Action
from na_adapter.rules.capacity import UNIT
from na_adapter.rules.network_agent import NetworkAgent
from na_adapter.rules.session import Refused, Unavailable
from na_adapter.usage import UsageMeter


class AdapterMetrics(Metrics):
    def __init__(self, vitals: Vitals, served: Callable[[], Mapping[str, tuple[NetworkAgent, UsageMeter]]]) -> None:
        """`served` gives the domains that are served now, by name."""
        super().__init__(vitals, "adapter")
        self._served = served
        self._networks: dict[str, NetworkMetrics] = {}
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
        self._steps_down = Counter(
            "capbroker_steps_down",
            "Flows that the adapter itself stepped down or removed, for want of room.",
            ["domain"],
            registry=self.registry,
        )
        self._leaks = Counter(
            "capbroker_possible_leaks",
            "Sessions that the network may hold although no commitment wants them.",
            ["domain"],
            registry=self.registry,
        )

    def of_domain(self, domain: str) -> "NetworkMetrics":
        self._networks[domain] = NetworkMetrics(domain, self._seconds, self._failures, self._steps_down, self._leaks)
        return self._networks[domain]

    def _readings(self, gauges: Gauges) -> list[Awaitable[None]]:
        return [self._usage(gauges), self._allotment(gauges)]

    async def _usage(self, gauges: Gauges) -> None:
        now = time.time()
        for name, (_, meter) in self._served().items():
            for resource, (booked, capacity) in meter.levels(now).items():
                labels = {"domain": name, "resource": resource}
                gauges.set("capbroker_booked", "What is booked now, in the resource's unit.", booked / UNIT, **labels)
                gauges.set("capbroker_capacity", "What the domain can carry now.", capacity / UNIT, **labels)
                meaning = "1 while Prometheus gives no reading for a measured resource."
                is_unknown = self._networks[name].is_unknown.get(resource, False)
                gauges.set("capbroker_capacity_unknown", meaning, int(is_unknown), **labels)

    async def _allotment(self, gauges: Gauges) -> None:
        for name, (agent, _) in self._served().items():
            for allotted, count in _flows_by_allotment(agent).items():
                meaning = "Running flows, by how their allotment compares with their promise."
                gauges.set("capbroker_flows", meaning, count, domain=name, allotted=allotted)
            at_risk = sum(1 for booking in agent.bookings.at_hand() if booking.risk)
            gauges.set("capbroker_at_risk", "Bookings that the forecast finds short of room.", at_risk, domain=name)
            gauges.set("capbroker_queued", "Submissions that wait in the queue.", len(agent.queue), domain=name)


def _flows_by_allotment(agent: NetworkAgent) -> dict[str, int]:
    counts = dict.fromkeys(("lent", "promised", "less", "waiting"), 0)
    for flow in agent.flows.running.values():
        has, promised = flow.demand.has, flow.demand.promised
        counts[
            "waiting" if has is None else "less" if has > promised else "lent" if has < promised else "promised"
        ] += 1
    return counts


class NetworkMetrics:
    def __init__(self, domain: str, seconds: Histogram, failures: Counter, steps_down: Counter, leaks: Counter) -> None:
        # By measured resource. The domain puts its own mapping here.
        self.is_unknown: Mapping[str, bool] = {}
        self._leaks = leaks.labels(domain)
        self._steps_down = steps_down.labels(domain)
        calls = set(Action) - {Action.LEAVE}
        self._seconds = {action: seconds.labels(domain, action) for action in sorted(calls)}
        self._refused, self._unavailable = (failures.labels(domain, code) for code in ("refused", "unavailable"))

    def count_leak(self) -> None:
        self._leaks.inc()

    def count_step_down(self) -> None:
        self._steps_down.inc()

    def count_call(self, action: Action, seconds: float, failure: Refused | Unavailable | None) -> None:
        self._seconds[action].observe(seconds)
        if failure:
            (self._refused if isinstance(failure, Refused) else self._unavailable).inc()
