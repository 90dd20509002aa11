"""One decision in the making: a copy of the record, and the effects so far. No I/O, and no clock but `now`."""

from copy import copy
from dataclasses import dataclass, field

from msgspec import Struct

from broker import wire
from broker.admission_controller import AdmissionController
from broker.envelope_validator import Capability, EnvelopeValidator
from broker.fit import Fit
from broker.lifecycle_manager import LifecycleManager
from broker.plan import Plan
from broker.record import Asked, ByPhase, Enforcement, Failure, Record
from broker.settings import BrokerSettings
from broker.wire import Event, Verdict
from schemas.commands import Verb
from schemas.commitment import EventType, State
from schemas.errors import Code, Refusal


@dataclass(frozen=True, slots=True)
class Components:
    """What a decision consults."""

    settings: BrokerSettings
    envelopes: EnvelopeValidator
    admission: AdmissionController = field(default_factory=AdmissionController)
    lifecycle: LifecycleManager = field(default_factory=LifecycleManager)


class Decision(Struct):
    """Effects as values. They are acted on only after the record has been committed."""

    # None where nothing changed.
    record: Record | None = None
    events: list[Event] = []
    policies: list[bytes] = []
    # For the command that was decided. None while it waits for the network.
    verdict: Verdict | None = None
    is_repeat: bool = False
    # An earlier request that has now got its verdict.
    resolved: tuple[Asked, Verdict] | None = None


class Step:
    def __init__(self, record: Record, components: Components, now: float, is_new: bool = False) -> None:
        self.record = copy(record)
        self.components = components
        self.settings = components.settings
        self.now = now
        self.decision = Decision()
        self.fresh: Capability | None = components.envelopes.fresh(record.domain, now)
        self._before = None if is_new else record
        self._objection: tuple[object, str | None] = None, None
        self._resolved: tuple[Asked, Refusal | None] | None = None

    def check(self, event: EventType) -> None:
        """Refuse an event that the table does not allow now."""
        self.components.lifecycle.rule(self.record.state, event)

    def require_fresh(self) -> None:
        self.components.envelopes.require_fresh(self.record.domain, self.now)

    def move(self, event: EventType, **detail: object) -> None:
        """Follow the table. This is the only place where the state changes."""
        record = self.record
        rule = self.components.lifecycle.rule(record.state if record.revision else None, event)
        record.state = rule.to
        if rule.action:
            record.owed = True
            last = record.enforcement
            record.enforcement = Enforcement("pending", last.profile, last.confirmed and last.profile is not None)
        self.tell(event, **detail)

    def tell(self, event: EventType, **detail: object) -> None:
        """Put a change on record, and announce it."""
        record = self.record
        record.revision += 1
        self.decision.events.append(Event(event, record.revision, record.state, detail, wire.commitment(record)))

    def end(self, event: EventType, reason: str, code: Code = Code.ALREADY_ENDED) -> None:
        """End the commitment. A caller who still waits is refused with `code`."""
        record = self.record
        refusal = Refusal(code, f"{record.commitment_id} has ended: {reason}")
        if record.state is State.PENDING:
            record.admission_error = Failure.of(refusal)
        self.resolve(refusal)
        record.ended_at, record.reason, record.deadline, record.proposal = self.now, reason, None, None
        self.move(event, reason=reason)

    def resolve(self, refusal: Refusal | None = None) -> None:
        """Give the open submission or adaptation, if there is one, its verdict."""
        if self.record.awaiting:
            self._resolved = self.record.awaiting, refusal
            self.record.awaiting = None

    def current(self, plan: Plan) -> Plan:
        return plan.as_of(self.now, self.record.started)

    def fit(self, *, retrying: bool = False) -> Fit:
        """An expired envelope has no say. What was merely refused has none in an agent's own retry."""
        record = self.record
        excluded = merged(record.barred, record.refused) if record.refused and not retrying else record.barred
        return Fit(self.fresh, excluded, record.terms.min_confidence, self.now)

    def objection(self, plan: Plan) -> str | None:
        """One decision asks this several times, and mostly nothing has changed in between."""
        record = self.record
        question = plan, record.started, record.barred, record.refused
        if question != self._objection[0]:
            self._objection = question, self.fit().objection(self.current(plan))
        return self._objection[1]

    def update_validity(self) -> None:
        record = self.record
        plans = [record.plan, record.proposal.plan] if record.proposal else [record.plan]
        record.valid_until = max(plan.spans()[-1].end for plan in plans) + self.settings.grace_s

    def finish(self) -> Decision:
        decision, record = self.decision, self.record
        if record != self._before:
            record.changed_at = self.now
            decision.record = record
        if self._resolved:
            asked, refusal = self._resolved
            verdict = wire.verdict(record, Failure.of(refusal) if refusal else None)
            decision.resolved = asked, verdict
            # A refused submission has had its event: the one that ended it.
            if refusal and asked.verb is Verb.ADAPT:
                decision.events.append(wire.rejection(asked.verb, asked.request_id, verdict))
        return decision


def merged(first: ByPhase, second: ByPhase) -> ByPhase:
    return {phase: sorted({*first.get(phase, ()), *second.get(phase, ())}) for phase in first | second}
