"""All that the Broker knows of one commitment. This is what the store holds, so its fields are a format.

A decision works on a shallow copy of the record and of its links. Every other part is therefore replaced, never
changed in place.
"""

from datetime import datetime

from msgspec import Raw, Struct, json
from msgspec.structs import replace

from broker.model.link import Link, Risk
from broker.model.plan import ByPhase, Plan, merged
from capbroker_schemas.commands import Verb
from capbroker_schemas.commitment import State
from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.trajectory import Trajectory


class Terms(Struct, frozen=True, omit_defaults=True):
    """What the rules need of a trajectory besides its phases. `adapt` changes none of it."""

    workflow_id: str
    domain: str
    priority: int
    is_auto: bool
    min_confidence: float
    device: Raw
    server: Raw
    elastic: bool = False
    preempt: bool = False
    recovery_timeout_s: float | None = None
    heartbeat_s: float | None = None

    @classmethod
    def of(cls, trajectory: Trajectory) -> "Terms":
        return cls(
            trajectory.workflow_id,
            trajectory.domain,
            trajectory.priority,
            trajectory.recovery == "auto",
            trajectory.min_confidence or 0.0,
            Raw(trajectory.device.encode()),
            Raw(trajectory.server.encode() if trajectory.server else b"null"),
            trajectory.elastic,
            trajectory.preempt,
            trajectory.recovery_timeout_s,
            trajectory.heartbeat_s,
        )


class Failure(Struct, frozen=True, omit_defaults=True):
    code: Code
    message: str
    retryable: bool
    options: ByPhase | None = None
    earliest_start: datetime | None = None

    @classmethod
    def of(cls, refusal: Refusal) -> "Failure":
        return cls(refusal.code, refusal.message, refusal.retryable, refusal.options, refusal.earliest_start)


class Asked(Struct, frozen=True):
    """What tells one request from another, for the idempotency table."""

    verb: Verb
    request_id: str | None
    fingerprint: str


class Proposal(Struct, frozen=True, omit_defaults=True):
    """Another plan that the network has not yet accepted. Until it does, the old plan is the agreement."""

    plan: Plan
    trajectory: Raw
    # Whether every domain held the old plan, so that a refusal leaves nothing to put back.
    was_in_step: bool
    # Whether it stays within what was admitted, so that the network need not admit it.
    is_agreed: bool = False
    # When it is given up unanswered. One that trouble has forced is not.
    deadline: float | None = None
    # The profiles that the agent has chosen with it.
    chosen: dict[str, str] = {}


class Window(Struct, frozen=True, omit_defaults=True):
    """The time in which a submission that does not fit may yet start."""

    opens: float
    closes: float
    # The domain in whose queue it waits, and whether that domain's envelope rules the plan out for now.
    queued_in: str | None = None
    place_only: bool = False
    # The start that this domain has offered.
    turn: float | None = None
    # It could not take its turn, and is in no queue until an envelope lets it ask again.
    is_parked: bool = False
    is_announced: bool = False
    # Every domain that has had to queue it, and the start that the last of them expects. The others keep its place from
    # then on, or it would never get in where they are busy in turns.
    has_queued: tuple[str, ...] = ()
    expected: float | None = None

    def waits_elsewhere(self, domain: str) -> bool:
        return self.queued_in not in (None, domain) and domain in self.has_queued and self.expected is not None


class Record(Struct, omit_defaults=True):
    commitment_id: str
    fingerprint: str
    trace_id: str
    trajectory: Raw
    terms: Terms
    plan: Plan
    created_at: float
    # One for each domain that it has ever asked for, by name.
    links: dict[str, Link] = {}
    state: State = State.PENDING
    revision: int = 0
    started: bool = False
    reason: str | None = None
    # The span of its submission, under which goes all that brings no trace of its own.
    traceparent: str | None = None
    # Set if it ended without ever being admitted.
    admission_error: Failure | None = None
    changed_at: float = 0
    ended_at: float | None = None
    valid_until: float = 0
    # For admission, start or recovery, as the state implies.
    deadline: float | None = None
    # The submission or adaptation whose verdict is still open.
    awaiting: Asked | None = None
    proposal: Proposal | None = None

    window: Window | None = None
    warnings: list[str] = []

    # A capability change that the plan does not satisfy has been announced, and is not yet resolved.
    held: bool = False
    # The options last announced.
    options: ByPhase = {}
    at_risk: Risk | None = None
    # For `auto`, the profiles that the agent has chosen and that are not to be bettered. With None, all of the plan's.
    chosen: dict[str, str] | None = None
    # It might do better, or finish its recovery, but one of its domains had no fresh envelope.
    may_upgrade: bool = False
    # When the plan must be looked at again though nothing has happened, as where an envelope's segment ends.
    look_at: float | None = None

    # Since when the current phase has lacked its profile, and since when any of its modes.
    degraded_at: float | None = None
    starved_at: float | None = None
    # Added to the recovery's deadline once, where room has come back just in time.
    reprieve_s: float = 0
    # Since when the phase's clock has stood still, for a pause or for want of any mode.
    stopped_at: float | None = None
    paused_until: float | None = None
    heard_at: float = 0
    # Its silence has been noticed once, and is being confirmed.
    is_missed: bool = False

    @property
    def link(self) -> Link:
        """To the current phase's domain."""
        return self.links[self.plan.phases[0].domain]

    @property
    def crosses(self) -> bool:
        """Whether a phase has named another domain than the trajectory's. Only then do messages name domains."""
        return len(self.links) > 1 or self.terms.domain not in self.links

    @property
    def wanted(self) -> Plan:
        return self.proposal.plan if self.proposal else self.plan

    @property
    def needed(self) -> list[Link]:
        return [link for link in self.links.values() if self.needs(link)]

    def needs(self, link: Link) -> bool:
        if self.window and self.window.queued_in:
            # It holds nothing while it waits.
            has_place = link.domain == self.window.queued_in or self.window.waits_elsewhere(link.domain)
            return has_place and not self.window.is_parked
        return not self.state.ended and self.wanted.first_in(link.domain) is not None

    @property
    def is_amending_several(self) -> bool:
        return self.state is State.COMMITTED and self.proposal is not None and len(self.links) > 1

    def must_admit(self, domain: str) -> bool:
        """Whether the proposal asks something new of the domain, and does not merely move its phases in time."""
        if not self.proposal or self.proposal.is_agreed:
            return False
        return not self.started or self.proposal.plan.choices_in(domain) != self.plan.choices_in(domain)

    def runs_in(self, link: Link) -> bool:
        """Whether this is the domain that should carry the flow now."""
        return self.started and self.wanted.phases[0].domain == link.domain

    def excluded(self, plan: Plan, *, retrying: bool = False) -> ByPhase:
        """What the Network Agents rule out. What was merely refused does not count in an agent's own retry."""
        excluded: ByPhase = {}
        for link in self.links.values():
            if not (link.barred or link.refused) or not self._has_seen(link, plan):
                continue
            if link.barred:
                own = (phase.name for phase in plan.phases if phase.domain == link.domain)
                excluded = merged(excluded, {name: link.barred[name] for name in own if name in link.barred})
            if link.refused and not retrying:
                excluded = merged(excluded, link.refused)
        return excluded

    def risks(self, plan: Plan) -> tuple[Risk, ...]:
        risks: tuple[Risk, ...] = ()
        for link in self.links.values():
            if (risk := link.risk) and self._has_seen(link, plan):
                risks += (risk,) * any((each.name, each.domain) == (risk.phase, link.domain) for each in plan.phases)
        return risks

    def _has_seen(self, link: Link, plan: Plan) -> bool:
        """What a Network Agent has said of the agreed plan does not hold for one with other phases or another start."""
        is_amended = not self.started and self.proposal is not None and plan is self.proposal.plan
        if not is_amended and plan.phases == self.plan.phases:
            return True
        return self.proposal is not None and plan is self.proposal.plan and link.in_step

    def ceiling(self, plan: Plan, index: int) -> str:
        """The best profile that the Broker may give a phase of the plan without asking its agent."""
        phase = plan.phases[index]
        if not self.terms.is_auto or self.chosen is None or (self.terms.elastic and (index or not self.started)):
            return plan.profiles[index]
        is_proposed = self.proposal and plan.phases == self.proposal.plan.phases
        chosen = (self.chosen | self.proposal.chosen if self.proposal and is_proposed else self.chosen).get(phase.name)
        return chosen if chosen in phase.modes and plan.profiles[index] in phase.down_from(chosen) else phase.best

    def as_of(self, plan: Plan, now: float) -> Plan:
        """The plan as it can still happen: a late start, a standstill or an overrun pushes all that follows."""
        return (plan.put_off(now - self.stopped_at) if self.stopped_at else plan).as_of(now, self.started)

    @property
    def silent_at(self) -> float | None:
        """When it will have gone unheard for too long."""
        return self.heard_at + self.terms.heartbeat_s if self.started and self.terms.heartbeat_s else None

    @property
    def expires_at(self) -> float | None:
        """`valid_until`, unless something else bounds its life."""
        is_bounded = self.state is State.PENDING or self.stopped_at or self.silent_at
        return None if is_bounded else self.valid_until

    @property
    def in_step(self) -> bool:
        """Whether every domain has accepted what is wanted of it. One that is being released holds up nothing."""
        return all(link.in_step for link in self.needed)

    @property
    def is_reserved(self) -> bool:
        """Admission is all or nothing."""
        return all(link.holds == "reserved" for link in self.links.values())

    @property
    def due_at(self) -> float | None:
        """When the clock alone next calls for a decision."""
        times = [link.resend_at or link.leave_at for link in self.links.values()]
        if not self.state.ended:
            unanswered = self.proposal.deadline if self.proposal else None
            times += self.deadline, self.expires_at, self.silent_at, self.paused_until, self.look_at, unanswered
        return min(filter(None, times), default=None)

    @property
    def is_final(self) -> bool:
        """Whether it has ended, and no answer of the network is still to come."""
        return self.ended_at is not None and self.due_at is None

    @property
    def awaits_envelope(self) -> bool:
        """Whether any new envelope may move it on, even one that lists the same as the last."""
        if self.state.ended:
            return False
        if any(link.owed for link in self.links.values()) or (self.window and self.window.turn is not None):
            return True
        # A proposal waits for its answer. Any other trouble may end as the envelope's window rolls forward.
        return self.may_upgrade or (not self.proposal and (self.held or self.state is State.RECOVERING))


_RECORD = json.Decoder(Record)


def load(stored: str | bytes) -> Record:
    record = _RECORD.decode(stored)
    if not record.links:
        # Format 1 knew a single domain, and had the fields of its link among the record's own.
        domain = record.terms.domain
        record.links = {domain: replace(json.decode(stored, type=Link), domain=domain)}
        record.plan = _all_in(record.plan, domain)
        record.proposal = record.proposal and replace(record.proposal, plan=_all_in(record.proposal.plan, domain))
    if record.chosen is None and record.proposal and not record.held:
        # Until format 3, the record's deadline was also that of an adaptation which nothing had forced.
        record.proposal = replace(record.proposal, deadline=record.proposal.deadline or record.deadline)
    return record


def _all_in(plan: Plan, domain: str) -> Plan:
    return replace(plan, phases=tuple(replace(phase, domain=domain) for phase in plan.phases))
