"""The Broker's metrics. Each label has a fixed set of values, or is a domain."""

import time
from collections.abc import Awaitable, Callable
from typing import get_args

from msgspec import Struct, json
from prometheus_client import Counter, Histogram

from broker.model.inputs import Command, Drift
from broker.rules.batch import Batch
from broker.rules.envelope_validator import EnvelopeValidator
from broker.store.overview import StoreOverview
from capbroker_runtime.telemetry.metrics import LATENCY_BUCKETS_S, Gauges, Metrics, Vitals
from capbroker_schemas.commands import Verb
from capbroker_schemas.commitment import EventType
from capbroker_schemas.errors import Code
from capbroker_schemas.sync import DriftKind, SyncReport

_QUEUE_BUCKETS_S = (0.1, 1, 5, 15, 60, 300, 900, 3600)


class _Patience(Struct):
    """Of a trajectory. A record no longer has its window once the verdict is given."""

    start_within_s: float | None = None


class BrokerMetrics(Metrics):
    def __init__(
        self,
        vitals: Vitals,
        overview: StoreOverview,
        validator: EnvelopeValidator,
        last_sync: Callable[[], Awaitable[tuple[float, SyncReport] | None]],
    ) -> None:
        super().__init__(vitals, "broker")
        self._overview = overview
        self._validator = validator
        self._last_sync = last_sync
        registry = self.registry
        commands = Counter("capbroker_commands", "Commands that were decided, by verb.", ["verb"], registry=registry)
        events = Counter("capbroker_events", "Events, by type.", ["type"], registry=registry)
        refusals = Counter("capbroker_refusals", "Refused requests, by error code.", ["code"], registry=registry)
        repairs = Counter("capbroker_repairs", "Drift that was acted on, by kind.", ["kind"], registry=registry)
        # Made ahead: that is quicker, and `rate` sees the first of a kind only if there was a zero before it.
        self._commands = {each: commands.labels(each) for each in Verb}
        self._events = {each: events.labels(each) for each in EventType}
        self._refusals = {each: refusals.labels(each) for each in Code}
        self._repairs = {each: repairs.labels(each) for each in get_args(DriftKind)}
        self._admission = Histogram(
            "capbroker_admission_seconds",
            "From pending to its verdict, with the wait for the network.",
            buckets=LATENCY_BUCKETS_S,
            registry=registry,
        )
        # Kept apart, or a busy cell would look like a slow Broker.
        self._queueing = Histogram(
            "capbroker_queue_seconds",
            "From pending to its verdict, for a submission with start_within_s.",
            buckets=_QUEUE_BUCKETS_S,
            registry=registry,
        )

    def count_refusal(self, code: Code) -> None:
        """For those that never reach a batch."""
        self._refusals[code].inc()

    def count(self, batch: Batch) -> None:
        """Call this once the batch is committed."""
        for given, decision in batch.decisions:
            if isinstance(given, Command):
                self._commands[given.asked.verb].inc()
            for event in decision.events:
                self._events[event.type].inc()
            if decision.verdict and decision.verdict.error:
                self.count_refusal(decision.verdict.error.code)
            if decision.resolved:
                asked, verdict = decision.resolved
                if verdict.error:
                    self.count_refusal(verdict.error.code)
                if asked.verb is Verb.SUBMIT and (record := decision.record):
                    may_queue = json.decode(record.trajectory, type=_Patience).start_within_s
                    (self._queueing if may_queue else self._admission).observe(batch.now - record.created_at)
            if isinstance(given, Drift) and (decision.record or decision.policies):
                self._repairs[given.kind].inc()

    def _readings(self, gauges: Gauges) -> list[Awaitable[None]]:
        return [self._commitments(gauges), self._envelopes(gauges), self._sync(gauges)]

    async def _commitments(self, gauges: Gauges) -> None:
        for state, count in (await self._overview.counts()).items():
            gauges.set("capbroker_commitments", "In the store, by state.", count.total, state=state.value)

    async def _envelopes(self, gauges: Gauges) -> None:
        validator, now = self._validator, time.time()
        for domain in validator.domains:
            is_fresh = validator.fresh(domain, now) is not None
            gauges.set("capbroker_envelope_fresh", "1 while the latest is unexpired.", is_fresh, domain=domain)
            if latest := validator.latest(domain):
                age_s = now - latest.issued_at
                gauges.set("capbroker_envelope_age_seconds", "Since the latest was issued.", age_s, domain=domain)

    async def _sync(self, gauges: Gauges) -> None:
        if (last := await self._last_sync()) is None:
            return
        at, report = last
        gauges.set("capbroker_drift", "What the State Synchronizer's last pass found out of step.", report.drift)
        gauges.set("capbroker_sync_age_seconds", "Since that pass.", time.time() - at)
        for domain in self._validator.domains:
            meaning = "1 if the Network Agent did not answer that pass."
            gauges.set("capbroker_sync_unreachable", meaning, domain in report.unreachable, domain=domain)
