"""All that the Broker knows of one commitment. This is what the store holds, so its fields are a format.

A decision works on a shallow copy. Every part of a record is therefore replaced, never changed in place.
"""

from dataclasses import dataclass, field
from typing import Literal

from broker.plan import Plan
from schemas.commands import Verb
from schemas.commitment import Commitment, Enforcement, Slot, State
from schemas.errors import Error
from schemas.fields import moment
from schemas.network import Action
from schemas.trajectory import Trajectory

# Profiles, by the name of a phase.
ByPhase = dict[str, list[str]]


@dataclass(frozen=True, slots=True)
class Asked:
    """What tells one request from another, for the idempotency table."""

    verb: Verb
    request_id: str | None
    fingerprint: str


@dataclass(frozen=True, slots=True)
class Proposal:
    """An adaptation that the network has not yet accepted. Until it does, the old plan is the agreement."""

    plan: Plan
    # Whether the network held the old plan, so that a refusal leaves nothing to put back.
    was_in_step: bool


@dataclass(frozen=True, slots=True)
class Policy:
    """The newest policy command."""

    revision: int
    action: Action
    issued_at: float
    not_after: float | None
    # None once the Network Agent has answered.
    resend_at: float | None
    attempts: int = 1


@dataclass(slots=True)
class Record:
    commitment_id: str
    fingerprint: str
    trace_id: str
    envelope_id: str
    trajectory: Trajectory
    plan: Plan
    state: State = State.PENDING
    revision: int = 0
    started: bool = False
    reason: str | None = None
    # Set if it ended without ever being admitted.
    admission_error: Error | None = None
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
    enforcement: Enforcement = field(default_factory=Enforcement)

    # A capability change that the plan does not satisfy has been announced, and is not yet resolved.
    held: bool = False
    # What the Network Agent says that it cannot carry.
    barred: ByPhase = field(default_factory=dict)
    # What it has refused. That is no longer offered, but the agent may try it again.
    refused: ByPhase = field(default_factory=dict)
    # The options last announced.
    options: ByPhase = field(default_factory=dict)
    # Good news has come, and `auto` has yet to make the most of it.
    may_upgrade: bool = False

    @property
    def domain(self) -> str:
        return self.trajectory.domain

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

    def view(self) -> Commitment:
        return Commitment(
            commitment_id=self.commitment_id,
            idempotency_key=self.commitment_id.partition(".")[2],
            workflow_id=self.trajectory.workflow_id,
            envelope_id=self.envelope_id,
            valid_until=moment(self.valid_until),
            trajectory=self.trajectory,
            schedule=tuple(
                Slot(phase=span.phase.name, profile=span.profile, start=moment(span.start), end=moment(span.end))
                for span in self.plan.spans()
            ),
            state=self.state,
            trace_id=self.trace_id,
            revision=self.revision,
            phase=self.plan.phases[0].name if self.started else None,
            reason=self.reason,
            enforcement=self.enforcement,
        )
