"""The Notification Manager: gives all that happens to a commitment one order.

Agents' commands and the network's messages get theirs in the log, whose subjects are partitioned by commitment ID.
Deadlines, envelopes and repairs join them here. There is one writer: it loads, decides, commits, and only then
speaks. A commit serves all that was waiting, and nothing in it waits for the network.
"""

import asyncio
import math
from collections.abc import Sequence

from broker.door.callers import outcomes
from broker.door.replicas import Replicas
from broker.metrics import BrokerMetrics
from broker.model.inputs import Command, FromNetwork, Input
from broker.rules.batch import Batch, request_key
from broker.rules.step import Components, Decision
from broker.store import quota
from broker.store.commitment_repository import CommitmentRepository
from broker.writer.alarm import Alarm
from broker.writer.tracing import trace
from capbroker_runtime import clock
from capbroker_runtime.store.database import Statement, persist
from capbroker_runtime.telemetry.logs import log
from capbroker_runtime.telemetry.tracing import Tracer
from capbroker_runtime.term import Term
from capbroker_schemas.commitment import EventType


class NotificationManager:
    def __init__(
        self,
        repository: CommitmentRepository,
        term: Term,
        components: Components,
        alarm: Alarm,
        replicas: Replicas,
        metrics: BrokerMetrics,
        tracer: Tracer,
    ) -> None:
        self._repository = repository
        self._database = term.database
        self._outbox = term.outbox
        self._components = components
        self._replicas = replicas
        self._metrics = metrics
        self._tracer = tracer
        self._writer = term.outbox.writing
        self._alarm = alarm

    async def apply(self, inputs: Sequence[Input], *alongside: Statement) -> list[Decision]:
        """Returns once the decisions are durable. A store that is full, locked or away is waited out."""
        await self._outbox.room()
        async with self._writer:
            batch = await persist(lambda: self._commit(inputs, alongside))
            self._outbox.send(batch.messages)
            # The outbox publishes in the loop's next turn, and the socket is written in the turn after that.
            call_soon = asyncio.get_running_loop().call_soon
            call_soon(call_soon, self._report, batch)
            await self._replicas.tell(outcomes(batch.decisions))
        self._alarm.note(min(filter(None, batch.due_at.values()), default=math.inf))
        return [decision for _, decision in batch.decisions]

    async def forget(self, ended_before: float, limit: int) -> int:
        async with self._writer:
            return await self._repository.forget(ended_before, limit)

    def _report(self, batch: Batch) -> None:
        """No caller waits for this."""
        self._metrics.count(batch)
        for given, decision in batch.decisions:
            _log(given, decision, batch)

    async def _commit(self, inputs: Sequence[Input], alongside: Sequence[Statement]) -> Batch:
        keys = {request_key(given.commitment_id, given.asked) for given in inputs if isinstance(given, Command)}
        records = await self._repository.records({given.commitment_id for given in inputs})
        remembered = await self._repository.remembered([key for key in keys if key], records)
        if limit := self._components.settings.max_live_per_agent:
            inputs = await quota.limited(inputs, limit, self._database, records, remembered)
        batch = Batch(self._components, clock.now(), records, remembered)
        batch.decide(inputs)
        for commitment_id, fault in batch.faults:
            log.error("passed over an input that could not be decided", commitment_id=commitment_id, exc_info=fault)
        spans = trace(batch, self._tracer)
        if alongside or batch.changed or batch.messages:
            await self._repository.commit(batch, *self._outbox.stage(batch.messages), *alongside)
        for span in spans:
            span.end()
        return batch


def _log(given: Input, decision: Decision, batch: Batch) -> None:
    record = batch.records.get(given.commitment_id)
    ids = {"commitment_id": given.commitment_id, "trace_id": record.trace_id if record else None}
    for event in decision.events:
        if error := event.detail.get("error"):
            log.warning("rejected", **ids, verb=event.detail["verb"], code=error.code.value, reason=error.message)
        elif event.snapshot and (reason := event.detail.get("reason")):
            log.info(event.type.value, **ids, state=str(event.snapshot.state), reason=reason)
        elif event.snapshot and event.type is not EventType.ENFORCEMENT:
            log.info(event.type.value, **ids, state=str(event.snapshot.state))
    if isinstance(given, FromNetwork) and decision.record is None:
        log.info("the network's message changed nothing", **ids, message=type(given.message).__name__)
