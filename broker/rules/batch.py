"""Decides a run of inputs in order, and gathers all that one transaction must store. Still no I/O."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from broker.model.inputs import Command, Input
from broker.model.packing import Editions, PackedEvent, PackedVerdict, pack
from broker.model.record import Asked, Record
from broker.model.snapshot import Snapshot
from broker.model.wire import NULL, Verdict, encode
from broker.rules.admission_controller import Remembered
from broker.rules.decide import decide, refuse
from broker.rules.step import Components, Decision
from capbroker_runtime.bus.outgoing import Outgoing
from capbroker_schemas import subjects
from capbroker_schemas.commands import Verb
from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal


class RequestKey(NamedTuple):
    commitment_id: str
    verb: str
    request_id: str


class HistoryRow(NamedTuple):
    commitment_id: str
    revision: int
    # Packed.
    event: bytes


class RequestRow(NamedTuple):
    fingerprint: str
    # Packed.
    verdict: bytes


def request_key(commitment_id: str, asked: Asked) -> RequestKey | None:
    return RequestKey(commitment_id, asked.verb, asked.request_id) if asked.request_id else None


@dataclass
class Batch:
    components: Components
    now: float
    # As loaded, and then as decided.
    records: dict[str, Record]
    remembered: dict[RequestKey, Remembered]

    decisions: list[tuple[Input, Decision]] = field(default_factory=list)
    changed: dict[str, Record] = field(default_factory=dict)
    history: list[HistoryRow] = field(default_factory=list)
    requests: dict[RequestKey, RequestRow] = field(default_factory=dict)
    # The commitments whose trajectory is new, and the records whose trajectory has been replaced.
    rewritten: set[str] = field(default_factory=set)
    replaced: list[Record] = field(default_factory=list)
    messages: list[Outgoing] = field(default_factory=list)
    faults: list[tuple[str, Exception]] = field(default_factory=list)

    @cached_property
    def due_at(self) -> dict[str, float | None]:
        """Of each changed record, once all is decided."""
        return {commitment_id: record.due_at for commitment_id, record in self.changed.items()}

    def decide(self, inputs: Iterable[Input]) -> None:
        for given in inputs:
            self._gather(given, self._decide(given))

    def take_over(self, record: Record, event: bytes) -> None:
        """Store an event that was published before, with the record as it was then."""
        self._keep(record)
        self.history.append(HistoryRow(record.commitment_id, record.revision, Editions(record).pack_event(event)))

    def _keep(self, record: Record) -> None:
        earlier = self.records.get(record.commitment_id)
        if earlier is None or earlier.trajectory != record.trajectory:
            self.rewritten.add(record.commitment_id)
            self.replaced += [earlier] if earlier else []
        self.records[record.commitment_id] = self.changed[record.commitment_id] = record

    def _decide(self, given: Input) -> Decision:
        record = self.records.get(given.commitment_id)
        key = request_key(given.commitment_id, given.asked) if isinstance(given, Command) else None
        try:
            return decide(record, given, self.components, self.now, self.remembered.get(key) if key else None)
        except Exception as fault:
            # A fault in the rules must cost one input, not every commitment behind it.
            self.faults.append((given.commitment_id, fault))
            if not isinstance(given, Command):
                return Decision()
            refusal = Refusal(Code.UNAVAILABLE, "the Broker failed on this request and changed nothing; see its log")
            return refuse(None, given.asked.verb, given.asked.request_id, refusal)

    def _gather(self, given: Input, decision: Decision) -> None:
        commitment_id = given.commitment_id
        record = decision.record or self.records.get(commitment_id)
        trace_id = record.trace_id if record else None
        self.decisions.append((given, decision))
        if decision.record:
            self._keep(decision.record)

        for domain, command in decision.policies:
            self.messages.append(Outgoing(subjects.policy(commitment_id, domain), command, trace_id))
        for event in decision.events:
            body = event.encode(self.now)
            self.messages.append(Outgoing(subjects.event(commitment_id, event.type), body, trace_id))
            if event.snapshot:
                packed = pack(PackedEvent.of(event, self.now))
                self.history.append(HistoryRow(commitment_id, event.snapshot.revision, packed))

        if decision.resolved:
            self._remember(commitment_id, *decision.resolved, decision)
        if isinstance(given, Command) and decision.verdict and not decision.is_repeat:
            self._remember(commitment_id, given.asked, decision.verdict, decision)

    def _remember(self, commitment_id: str, asked: Asked, verdict: Verdict, decision: Decision) -> None:
        key = request_key(commitment_id, asked)
        # A heartbeat is safe to repeat, and there are very many.
        # A collision is the second use of a `Request-Id` or a key, and must not displace the first.
        if (
            key
            and asked.verb is not Verb.ALIVE
            and not (verdict.error and (verdict.error.retryable or verdict.error.code is Code.KEY_COLLISION))
        ):
            self.remembered[key] = Remembered(asked.fingerprint, encode(verdict))
            packed = PackedVerdict(self._shown(commitment_id, verdict, decision), verdict.error, verdict.warnings)
            self.requests[key] = RequestRow(asked.fingerprint, pack(packed))

    def _shown(self, commitment_id: str, verdict: Verdict, decision: Decision) -> Snapshot | int | None:
        """A verdict shows the commitment as one of its decision's events did, or else as the decision has left it."""
        for event in decision.events:
            if event.snapshot and event.commitment == verdict.commitment:
                return event.snapshot.revision
        return None if verdict.commitment == NULL else Snapshot.of(self.records[commitment_id])
