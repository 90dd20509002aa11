"""One decision in the making: a copy of the record, and the effects so far. No I/O, and no clock but `now`."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field

from msgspec import Struct
from msgspec.structs import replace

from broker.model import wire
from broker.model.link import Enforcement, Link
from broker.model.plan import PhaseModes, Plan
from broker.model.record import Asked, Failure, Record
from broker.model.settings import AgentLimits, BrokerSettings
from broker.model.snapshot import Snapshot
from broker.model.wire import Event, Verdict
from broker.rules import assessment
from broker.rules.admission_controller import AdmissionController
from broker.rules.envelope_validator import Capability, EnvelopeValidator
from broker.rules.fit import Fit, Judgement, Trouble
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
    agents: Mapping[str, AgentLimits] = field(default_factory=dict)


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
    # How much longer than usual the verdict may take, for a submission in the queue.
    patience_s: float = 0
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
        self._judged: dict[int, tuple[object, Judgement]] = {}
        self._shown = _shown(record)
        # Why the network has more to offer, if it has just said so.
        self.good_news: tuple[Link, str] | None = None
        self._resolved: tuple[Asked, Refusal | None] | None = None

    def check(self, event: EventType) -> None:
        """Refuse an event that the table does not allow now."""
        self.components.lifecycle.rule(self.record.state, event)

    @property
    def recovery_timeout_s(self) -> float:
        return self.record.terms.recovery_timeout_s or self.settings.recovery_timeout_s

    def is_fresh(self, plan: Plan) -> bool:
        """I1 is asked of the phase that a command applies. Before the start, it is asked of all."""
        return all(phase.domain in self.fresh for phase in (plan.phases[:1] if self.record.started else plan.phases))

    def allots(self, link: Link) -> bool:
        latest = self.components.envelopes.latest(link.domain)
        return latest is not None and latest.allots

    def require_fresh(self, phases: Iterable[PhaseModes]) -> None:
        """Refuse unless the domain of each phase has an unexpired envelope. A domain that is new gets its link."""
        links = self.record.links
        for phase in phases:
            if (domain := phase.domain) not in self.fresh:
                self.fresh[domain] = self.components.envelopes.require_fresh(domain, self.now)
                links[domain] = Link(self.fresh[domain].envelope_id, domain)

    def move(
        self, event: EventType, about: Link | None = None, *, spare: Container[str] = (), **detail: object
    ) -> None:
        self.follow(event, spare)
        self.tell(event, about, **detail)

    def follow(self, event: EventType, spare: Container[str] = ()) -> None:
        """Follow the table. This is the only place where the state changes, and the event must then be told."""
        record = self.record
        rule = self.components.lifecycle.rule(record.state if record.revision else None, event)
        record.state = rule.to
        if rule.action:
            for link in self.owe(spare):
                last = link.enforcement
                link.enforcement = Enforcement("pending", last.profile, last.confirmed and last.profile is not None)

    def owe(self, spare: Container[str] = ()) -> list[Link]:
        """What is wanted has changed, so each domain is owed a command, but for those in `spare` and those let go."""
        record, owed = self.record, []
        for domain, link in record.links.items():
            if domain not in spare and (not link.is_let_go or record.needs(link)):
                link.owed, link.cut_before = True, None
                owed.append(link)
        return owed

    def tell(self, event: EventType, about: Link | None = None, **detail: object) -> None:
        """Put a change on record, and announce it."""
        record = self.record
        self.assess()
        self._shown = _shown(record)
        record.revision += 1
        if about and record.crosses:
            detail.update(domain=about.domain, enforcement=about.enforcement)
        self.decision.events.append(Event(event, Snapshot.of(record), detail, wire.commitment(record)))

    def network(self, *links: Link) -> str:
        """What a message to people calls them."""
        names = " and ".join(repr(link.domain) for link in links[:5])
        return f"the network of {names}" if names and self.record.crosses else "the network"

    def end(
        self, event: EventType, reason: str, code: Code = Code.ALREADY_ENDED, *, like: Refusal | None = None
    ) -> None:
        """End the commitment. A caller who still waits is refused with `code`, and with the advice of `like`."""
        record = self.record
        refusal = Refusal(code, f"{record.commitment_id} has ended: {reason}")
        if like:
            refusal.options, refusal.earliest_start = like.options, like.earliest_start
        if record.state is State.PENDING:
            record.admission_error = Failure.of(refusal)
        self.resolve(refusal)
        record.ended_at, record.reason, record.deadline, record.proposal = self.now, reason, None, None
        record.window = record.at_risk = record.paused_until = record.stopped_at = None
        self.move(event, reason=reason)

    def resolve(self, refusal: Refusal | None = None) -> None:
        """Give the open submission or adaptation, if there is one, its verdict."""
        if self.record.awaiting:
            self._resolved = self.record.awaiting, refusal
            self.record.awaiting = None

    def current(self, plan: Plan) -> Plan:
        return self.record.as_of(plan, self.now)

    @property
    def phase_time(self) -> float:
        """The time by the phase's own clock, which stands still while the workflow does."""
        return self.record.stopped_at or self.now

    def fit(self, plan: Plan, *, retrying: bool = False) -> Fit:
        """What judges the plan's phases. An expired envelope has no say."""
        record = self.record
        excluded, risks = record.excluded(plan, retrying=retrying), record.risks(plan)
        return Fit(self.fresh, record.terms.min_confidence, self.now, record.started, excluded, risks)

    def judge(self, plan: Plan) -> Judgement:
        """One decision asks about a plan many times, and mostly nothing has changed in between."""
        record = self.record
        question: list[object] = [plan, record.plan, record.proposal, record.started, record.stopped_at]
        for link in record.links.values():
            question += link.barred, link.refused, link.risk, record.proposal and link.in_step
        asked, judgement = self._judged.get(id(plan), (None, None))
        if judgement is None or asked != question:
            judgement = Judgement(self.fit(plan), self.current(plan))
            self._judged[id(plan)] = question, judgement
        return judgement

    def trouble(self, plan: Plan) -> Trouble | None:
        """The plan's first."""
        return self.judge(plan).trouble

    def usable_now(self) -> list[str]:
        """The profiles that the current phase could have at once."""
        return self.judge(self.record.plan).usable_now

    def assess(self) -> None:
        """Bring up to date what the commitment shows of its trouble, and the clocks that go by that."""
        record = self.record
        if record.state.ended or record.window:
            return
        trouble = self.trouble(record.plan)
        if trouble or record.degraded_at or record.stopped_at or record.paused_until:
            # One that allots removes what it cannot carry, so whatever it says is in force can be used.
            is_vouched_for = self.allots(record.link) and not record.link.in_flight
            has_option = is_vouched_for or not (trouble and trouble.is_now) or bool(self.usable_now())
            assessment.time_the_lack(record, trouble, has_option, self.now)
            if assessment.time_the_standstill(record, self.now):
                self.update_validity()
                for link in record.needed:
                    link.owed = link.owed or not record.runs_in(link)
        record.at_risk = assessment.risk_shown(record, self._before, trouble)
        if record.started:
            record.deadline = assessment.recovery_deadline(record, trouble, self.now, self.recovery_timeout_s)

    def show_changes(self) -> None:
        """Whatever a commitment shows has an event, also where no other event has carried it."""
        self.assess()
        record = self.record
        if _shown(record) != self._shown:
            self.tell(EventType.ENFORCEMENT, reason=record.at_risk.reason if record.at_risk else "the plan holds")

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
            if record.warnings:
                verdict = replace(verdict, warnings=record.warnings)
            decision.resolved = asked, verdict
            # A refused submission has had its event: the one that ended it.
            if refusal and asked.verb is not Verb.SUBMIT:
                decision.events.append(wire.rejection(asked.verb, asked.request_id, verdict))
        return decision


def _shown(record: Record) -> tuple[object, ...]:
    """What `assess` and the options can change of a commitment as its agent sees it."""
    recovery = (record.deadline, record.degraded_at, record.options) if record.state is State.RECOVERING else None
    return record.at_risk, recovery, record.plan, record.crosses
