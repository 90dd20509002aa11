"""All that the Broker knows of one commitment. This is what the store holds, so its fields are a format.

A decision works on a shallow copy. Every part of a record is therefore replaced, never changed in place.
"""

from typing import Literal

from msgspec import Raw, Struct

from broker.plan import Plan
from schemas.commands import Verb
from schemas.commitment import State
from schemas.errors import Code, Refusal
from schemas.network import Action
from schemas.trajectory import Trajectory

# Profiles, by the name of a phase.
ByPhase = dict[str, list[str]]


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


class Enforcement(Struct, frozen=True):
    status: Literal["none", "pending", "reserved", "applied", "released"] = "none"
    profile: str | None = None
    confirmed: bool = False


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
    # Whether the network held the old plan, so that a refusal leaves nothing to put back.
    was_in_step: bool


class Policy(Struct, frozen=True):
    """The newest policy command."""

    revision: int
    action: Action
    issued_at: float
    not_after: float | None
    # None once the Network Agent has answered.
    resend_at: float | None
    attempts: int = 1
    # Why the Network Agent could not carry it out so far.
    obstacle: str | None = None


class Record(Struct, omit_defaults=True):
    commitment_id: str
    fingerprint: str
    trace_id: str
    envelope_id: str
    trajectory: Raw
    terms: Terms
    plan: Plan
    created_at: float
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

    policy: Policy | None = None
    # The newest command no longer says what is wanted, and the next is not yet sent.
    owed: bool = False
    # The revision, and the profile for the current phase, of the last few commands.
    issued: tuple[tuple[int, str], ...] = ()
    accepted_revision: int = 0
    # What the Network Agent last said that it holds. `enforcement` hides this while a command is on its way.
    holds: Literal["none", "reserved", "applied", "released"] = "none"
    enforcement: Enforcement = Enforcement()

    # A capability change that the plan does not satisfy has been announced, and is not yet resolved.
    held: bool = False
    # What the Network Agent says that it cannot carry.
    barred: ByPhase = {}
    # What it has refused. That is no longer offered, but the agent may try it again.
    refused: ByPhase = {}
    # The options last announced.
    options: ByPhase = {}
    # Good news has come, and `auto` has yet to make the most of it.
    may_upgrade: bool = False

    @property
    def domain(self) -> str:
        return self.terms.domain

    @property
    def wanted(self) -> Plan:
        return self.proposal.plan if self.proposal else self.plan

    @property
    def in_flight(self) -> bool:
        return self.policy is not None and self.policy.resend_at is not None

    @property
    def in_step(self) -> bool:
        """Whether the Network Agent has accepted what is wanted now."""
        return not self.owed and not self.in_flight

    @property
    def due_at(self) -> float | None:
        """When the clock alone next calls for a decision."""
        times = [] if self.state.ended else [self.valid_until, self.deadline]
        if self.policy and not self.owed:
            times.append(self.policy.resend_at)
        return min((time for time in times if time is not None), default=None)

    @property
    def awaits_envelope(self) -> bool:
        """Whether any new envelope may move it on, even one that lists the same as the last."""
        return not self.state.ended and (self.owed or self.held or self.may_upgrade or self.state is State.RECOVERING)
