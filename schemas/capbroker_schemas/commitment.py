"""The capability commitment, and what the Broker says about one: verdicts, events and pages."""

from enum import StrEnum
from typing import Annotated, Literal, Protocol

from pydantic import AwareDatetime, ConfigDict, Field

from capbroker_schemas.errors import Error
from capbroker_schemas.fields import OMIT_EMPTY, OMIT_NONE, Message, Name
from capbroker_schemas.trajectory import Trajectory


class State(StrEnum):
    PENDING = "pending"
    COMMITTED = "committed"
    ACTIVE = "active"
    RECOVERING = "recovering"
    RELEASED = "released"
    ABORTED = "aborted"

    def __init__(self, value: str) -> None:
        self.ended = value in ("released", "aborted")


class EventType(StrEnum):
    SUBMIT = "submit"
    COMMIT_ACK = "commit_ack"
    COMMIT_FAIL = "commit_fail"
    START = "start"
    PHASE = "phase"
    CAP_CHANGE = "cap_change"
    ADAPT = "adapt"
    ADAPT_FAIL = "adapt_fail"
    RECOVER_ACK = "recover_ack"
    RECOVER_FAIL = "recover_fail"
    DONE = "done"
    TIMEOUT = "timeout"
    ABORT = "abort"
    PAUSE = "pause"
    RESUME = "resume"
    AMEND = "amend"
    # These two report, and never change the state.
    ENFORCEMENT = "enforcement"
    REJECTED = "rejected"


class Enforcement(Message):
    """What the Network Agent has answered. While `pending`, `profile` is the one that was last in force."""

    status: Literal["none", "pending", "reserved", "applied", "released"] = "none"
    profile: str | None = None
    confirmed: bool = False


class Slot(Message):
    """When a phase is planned to run, and on which profile.

    Every slot has a `domain` once a phase has named another than the trajectory's, and none has one otherwise.
    """

    phase: Name
    profile: Name
    start: AwareDatetime
    end: AwareDatetime
    domain: Annotated[str | None, OMIT_NONE] = None


class AtRisk(Message):
    """The first phase that cannot have its profile as things stand. In Python, `from` is spelt `from_`."""

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    phase: Name
    from_: AwareDatetime = Field(alias="from")
    reason: str


class Commitment(Message):
    # First, so that a person who reads the JSON finds it before the long trajectory.
    state: State
    commitment_id: str
    idempotency_key: str
    workflow_id: str
    envelope_id: str
    valid_until: AwareDatetime
    trajectory: Trajectory
    schedule: tuple[Slot, ...]
    trace_id: str
    revision: int
    phase: str | None
    reason: str | None
    enforcement: Enforcement
    at_risk: Annotated[AtRisk | None, OMIT_NONE] = None
    # While it is recovering: the usable profiles of each affected phase, and when the recovery runs out.
    options: Annotated[dict[str, list[str]] | None, OMIT_NONE] = None
    deadline: Annotated[AwareDatetime | None, OMIT_NONE] = None
    # Since when the current phase has been without its profile for want of capacity.
    degraded_since: Annotated[AwareDatetime | None, OMIT_NONE] = None
    # While it is paused: when the pause would end it.
    paused_until: Annotated[AwareDatetime | None, OMIT_NONE] = None

    @property
    def domain(self) -> str:
        """The domain of the current phase, or of the first before `start`. `enforcement` describes this one."""
        return self.schedule[0].domain or self.trajectory.domain


class Detail(Message):
    """What an event adds to its commitment. Each type of event fills its own few fields."""

    # Whose answer or report this is, and how that domain stands. Only where the schedule's slots have a domain.
    domain: Annotated[str | None, OMIT_NONE] = None
    enforcement: Annotated[Enforcement | None, OMIT_NONE] = None
    kind: Annotated[str | None, OMIT_NONE] = None
    reason: Annotated[str | None, OMIT_NONE] = None
    options: Annotated[dict[str, list[str]] | None, OMIT_NONE] = None
    deadline: Annotated[AwareDatetime | None, OMIT_NONE] = None
    choices: Annotated[dict[str, str] | None, OMIT_NONE] = None
    verb: Annotated[str | None, OMIT_NONE] = None
    request_id: Annotated[str | None, OMIT_NONE] = None
    error: Annotated[Error | None, OMIT_NONE] = None


class Event(Message):
    type: EventType
    at: AwareDatetime
    commitment: Commitment | None
    detail: Detail


class _Refusal(Protocol):
    @property
    def error(self) -> Error: ...


class Verdict(Message):
    ok: bool
    duplicate: bool = False
    error: Annotated[Error | None, OMIT_NONE] = None
    commitment: Commitment | None = None
    warnings: Annotated[list[str], OMIT_EMPTY] = Field(default_factory=list)

    @classmethod
    def refusing(cls, refusal: _Refusal) -> "Verdict":
        return cls(ok=False, error=refusal.error)


class HistoryPage(Message):
    ok: Literal[True] = True
    events: list[Event]
    next: int | None


class CommitmentPage(Message):
    ok: Literal[True] = True
    commitments: list[Commitment]
    next: str | None
