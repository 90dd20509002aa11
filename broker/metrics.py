"""The Broker's metrics. Each label has a fixed set of values, or is a domain."""

import time
from collections.abc import Awaitable
from typing import TYPE_CHECKING, get_args

from prometheus_client import Counter, Histogram

from broker.batch import Batch
from broker.census import Census
from broker.inputs import Drift
from capbroker.metrics import LATENCY_BUCKETS_S, Gauges, Metrics
from schemas.commands import Verb
from schemas.commitment import EventType
from schemas.errors import Code
from schemas.sync import DriftKind

if TYPE_CHECKING:
    from broker.service import Broker


class BrokerMetrics(Metrics):
    def __init__(self, broker: "Broker") -> None:
        super().__init__(broker, "broker")
        self._broker = broker
        registry = self.registry
        events = Counter("capbroker_events", "Events, by type.", ["type"], registry=registry)
        refusals = Counter("capbroker_refusals", "Refused requests, by error code.", ["code"], registry=registry)
        repairs = Counter("capbroker_repairs", "Drift that was acted on, by kind.", ["kind"], registry=registry)
        # Made ahead: that is quicker, and `rate` sees the first of a kind only if there was a zero before it.
        self._events = {each: events.labels(each) for each in EventType}
        self._refusals = {each: refusals.labels(each) for each in Code}
        self._repairs = {each: repairs.labels(each) for each in get_args(DriftKind)}
        self._admission = Histogram(
            "capbroker_admission_seconds",
            "From pending to its verdict, with the wait for the network.",
            buckets=LATENCY_BUCKETS_S,
            registry=registry,
        )

    def count_refusal(self, code: Code) -> None:
        """For those that never reach a batch."""
        self._refusals[code].inc()

    def count(self, batch: Batch) -> None:
        """Call this once the batch is committed."""
        for given, decision in batch.decisions:
            for event in decision.events:
                self._events[event.type].inc()
            if decision.verdict and decision.verdict.error:
                self.count_refusal(decision.verdict.error.code)
            if decision.resolved:
                asked, verdict = decision.resolved
                if verdict.error:
                    self.count_refusal(verdict.error.code)
                if asked.verb is Verb.SUBMIT and decision.record:
                    self._admission.observe(batch.now - decision.record.created_at)
            if isinstance(given, Drift) and (decision.record or decision.policies):
                self._repairs[given.kind].inc()

    def _readings(self, gauges: Gauges) -> list[Awaitable[None]]:
        return [self._commitments(gauges), self._envelopes(gauges), self._sync(gauges)]

    async def _commitments(self, gauges: Gauges) -> None:
        for state, count in (await Census(self._broker.database).counts()).items():
            gauges.set("capbroker_commitments", "In the store, by state.", count.total, state=state.value)

    async def _envelopes(self, gauges: Gauges) -> None:
        validator, now = self._broker.components.envelopes, time.time()
        for domain in validator.domains:
            is_fresh = validator.fresh(domain, now) is not None
            gauges.set("capbroker_envelope_fresh", "1 while the latest is unexpired.", is_fresh, domain=domain)
            if latest := validator.latest(domain):
                age_s = now - latest.issued_at
                gauges.set("capbroker_envelope_age_seconds", "Since the latest was issued.", age_s, domain=domain)

    async def _sync(self, gauges: Gauges) -> None:
        if (last := await self._broker.last_sync()) is None:
            return
        at, report = last
        gauges.set("capbroker_drift", "What the State Synchronizer's last pass found out of step.", report.drift)
        gauges.set("capbroker_sync_age_seconds", "Since that pass.", time.time() - at)
        for domain in self._broker.components.envelopes.domains:
            meaning = "1 if the Network Agent did not answer that pass."
            gauges.set("capbroker_sync_unreachable", meaning, domain in report.unreachable, domain=domain)
