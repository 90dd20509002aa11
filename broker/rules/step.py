"""One decision in the making: a copy of the record, and the effects so far. No I/O, and no clock but `now`."""

from collections.abc import Container
from dataclasses import dataclass, field

from msgspec import Struct
from msgspec.structs import replace

from broker.model import wire
from broker.model.link import Enforcement, Link
from broker.model.plan import Plan
from broker.model.record import Asked, Failure, Record
from broker.model.settings import BrokerSettings
from broker.model.wire import Event, Verdict
from broker.rules.admission_controller import AdmissionController
from broker.rules.envelope_validator import Capability, EnvelopeValidator
from broker.rules.fit import Fit, Objection
from broker.rules.lifecycle_manager import LifecycleManager
from capbroker_schemas.commands import Verb
from capbroker_schemas.commitment import EventType, State
from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal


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
    # Each with the domain that it goes to.
    policies: list[tuple[str, bytes]] = []
    # For the command that was decided. None while it waits for the network.
    verdict: Verdict | None = None
    is_repeat: bool = False
    # An earlier request that has now got its verdict.
    resolved: tuple[Asked, Verdict] | None = None


class Step:
    def __init__(self, record: Record, components: Components, now: float, is_new: bool = False) -> None:
        self.record = replace(record, links={})
        self.components = components
        self.settings = components.settings
        self.now = now
        self.decision = Decision()
        # The latest envelope of each of its domains, unless that has expired.
        self.fresh: dict[str, Capability] = {}
        for domain, link in record.links.items():
            self.record.links[domain] = replace(link)
            if capability := components.envelopes.fresh(domain, now):
                self.fresh[domain] = capability
        self._before = None if is_new else record
        self._objection: tuple[object, Objection | None] = None, None
        self._resolved: tuple[Asked, Refusal | None] | None = None

    def check(self, event: EventType) -> None:
        """Refuse an event that the table does not allow now."""
        self.components.lifecycle.rule(self.record.state, event)

    def is_fresh(self, plan: Plan) -> bool:
        return len(self.fresh) == len(self.record.links) or all(phase.domain in self.fresh for phase in plan.phases)

    def require_fresh(self, plan: Plan) -> None:
        """Refuse a plan unless each of its domains has an unexpired envelope. A domain that is new gets its link."""
        links = self.record.links
        for phase in plan.phases:
            if (domain := phase.domain) not in self.fresh:
                self.fresh[domain] = self.components.envelopes.require_fresh(domain, self.now)
                links[domain] = Link(self.fresh[domain].envelope_id, domain)

    def move(
        self, event: EventType, about: Link | None = None, *, spare: Container[str] = (), **detail: object
    ) -> None:
        """Follow the table. This is the only place where the state changes."""
        record = self.record
        rule = self.components.lifecycle.rule(record.state if record.revision else None, event)
        record.state = rule.to
        if rule.action:
            for link in self.owe(spare):
                last = link.enforcement
                link.enforcement = Enforcement("pending", last.profile, last.confirmed and last.profile is not None)
        self.tell(event, about, **detail)

    def owe(self, spare: Container[str] = ()) -> list[Link]:
        """What is wanted has changed, so each domain is owed a command, but for those in `spare` and those let go."""
        record, owed = self.record, []
        for domain, link in record.links.items():
            if domain not in spare and (not link.is_let_go or record.needs(link)):
                link.owed = True
                owed.append(link)
        return owed

    def tell(self, event: EventType, about: Link | None = None, **detail: object) -> None:
        """Put a change on record, and announce it."""
        record = self.record
        record.revision += 1
        if about and record.crosses:
            detail.update(domain=about.domain, enforcement=about.enforcement)
        self.decision.events.append(Event(event, record.revision, record.state, detail, wire.commitment(record)))

    def network(self, *links: Link) -> str:
        """What a message to people calls them."""
        names = " and ".join(repr(link.domain) for link in links[:5])
        return f"the network of {names}" if names and self.record.crosses else "the network"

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

    def fit(self, plan: Plan, *, retrying: bool = False) -> Fit:
        """What judges the plan's phases. An expired envelope has no say."""
        record = self.record
        return Fit(self.fresh, record.excluded(plan, retrying=retrying), record.terms.min_confidence, self.now)

    def objection(self, plan: Plan) -> Objection | None:
        """One decision asks this several times, and mostly nothing has changed in between."""
        record = self.record
        question = plan, record.started, (excluded := record.excluded(plan))
        if question != self._objection[0]:
            fit = Fit(self.fresh, excluded, record.terms.min_confidence, self.now)
            self._objection = question, fit.objection(plan.as_of(self.now, record.started))
        return self._objection[1]

    def best_plan(self, *, upgrade: bool = False) -> Plan | None:
        """The best choice among the agreed phases' profiles that fits."""
        return self.fit(self.record.plan).best(self.current(self.record.plan), upgrade=upgrade)

    def update_validity(self) -> None:
        record = self.record
        end = max(record.plan.last_end, record.proposal.plan.last_end) if record.proposal else record.plan.last_end
        record.valid_until = end + self.settings.grace_s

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
