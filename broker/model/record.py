"""All that the Broker knows of one commitment. This is what the store holds, so its fields are a format.

A decision works on a shallow copy of the record and of its links. Every other part is therefore replaced, never
changed in place.
"""

from msgspec import Raw, Struct, json
from msgspec.structs import replace

from broker.model.link import Link
from broker.model.plan import ByPhase, Plan, merged
from capbroker_schemas.commands import Verb
from capbroker_schemas.commitment import State
from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.trajectory import Trajectory


class Terms(Struct, frozen=True):
    """What the rules need of a trajectory besides its phases. `adapt` changes none of it."""

    workflow_id: str
    domain: str
    priority: int
    is_auto: bool
    min_confidence: float
    device: Raw
    server: Raw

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
        )


class Failure(Struct, frozen=True):
    code: Code
    message: str
    retryable: bool

    @classmethod
    def of(cls, refusal: Refusal) -> "Failure":
        return cls(refusal.code, refusal.message, refusal.retryable)


class Asked(Struct, frozen=True):
    """What tells one request from another, for the idempotency table."""

    verb: Verb
    request_id: str | None
    fingerprint: str


class Proposal(Struct, frozen=True):
    """An adaptation that the network has not yet accepted. Until it does, the old plan is the agreement."""

    plan: Plan
    trajectory: Raw
    # Whether every domain held the old plan, so that a refusal leaves nothing to put back.
    was_in_step: bool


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

    # A capability change that the plan does not satisfy has been announced, and is not yet resolved.
    held: bool = False
    # The options last announced.
    options: ByPhase = {}
    # Good news has come, and `auto` has yet to make the most of it.
    may_upgrade: bool = False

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
        return not self.state.ended and self.wanted.first_in(link.domain) is not None

    def runs_in(self, link: Link) -> bool:
        """Whether this is the domain that should carry the flow now."""
        return self.started and self.wanted.phases[0].domain == link.domain

    def excluded(self, plan: Plan, *, retrying: bool = False) -> ByPhase:
        """What the Network Agents rule out. What was merely refused does not count in an agent's own retry."""
        excluded: ByPhase = {}
        for link in self.links.values():
            if link.barred:
                own = (phase.name for phase in plan.phases if phase.domain == link.domain)
                excluded = merged(excluded, {name: link.barred[name] for name in own if name in link.barred})
            if link.refused and not retrying:
                excluded = merged(excluded, link.refused)
        return excluded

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
        due_at = None
        if not self.state.ended:
            due_at = self.deadline if self.deadline and self.deadline < self.valid_until else self.valid_until
        for link in self.links.values():
            if (resend_at := link.resend_at) is not None and (due_at is None or resend_at < due_at):
                due_at = resend_at
        return due_at

    @property
    def awaits_envelope(self) -> bool:
        """Whether any new envelope may move it on, even one that lists the same as the last."""
        if self.state.ended:
            return False
        for link in self.links.values():
            if link.owed:
                return True
        # Good news from one domain cannot be told while another is stale.
        may_miss_news = bool(self.options) and self.crosses
        return self.held or self.may_upgrade or self.state is State.RECOVERING or may_miss_news


_RECORD = json.Decoder(Record)


def load(stored: str | bytes) -> Record:
    record = _RECORD.decode(stored)
    if not record.links:
        # Format 1 knew a single domain, and had the fields of its link among the record's own.
        domain = record.terms.domain
        record.links = {domain: replace(json.decode(stored, type=Link), domain=domain)}
        record.plan = _all_in(record.plan, domain)
        record.proposal = record.proposal and replace(record.proposal, plan=_all_in(record.proposal.plan, domain))
    return record


def _all_in(plan: Plan, domain: str) -> Plan:
    return replace(plan, phases=tuple(replace(phase, domain=domain) for phase in plan.phases))
