"""What the Broker and a Network Agent say to each other."""

from enum import StrEnum
from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, BeforeValidator, Field, model_validator

from capbroker_schemas.commitment import AtRisk, Slot
from capbroker_schemas.fields import OMIT_EMPTY, OMIT_NONE, Flag, Message, Name, Revision, Seconds
from capbroker_schemas.flow import Device, Server

# Cut, not refused: a long explanation must not cost the message that carries it.
Reason = Annotated[str, BeforeValidator(lambda value: value[:1024] if isinstance(value, str) else value)]
# For each phase named, the declared profiles that the network can carry.
Supportable = dict[str, list[str]]
# Some languages write an absent value as "" or 0, and that must not cost the message either.
_EMPTY_IS_NONE = BeforeValidator(lambda value: value or None)
# Go writes an empty list as null. To read that as absent would turn "nothing fits" into "everything does".
_ReportedSupport = dict[str, Annotated[list[str], BeforeValidator(lambda value: [] if value is None else value)]]


class Action(StrEnum):
    RESERVE = "reserve"
    ACTIVATE = "activate"
    SWITCH = "switch"
    RELEASE = "release"
    # A notice, only to a Network Agent that allots: the workflow has left every phase but `phase`.
    LEAVE = "leave"


# A fallback is a profile's name. It may also be written as in a trajectory.
_FallbackName = Annotated[Name, BeforeValidator(lambda item: item.get("profile") if isinstance(item, dict) else item)]


class PolicySlot(Slot):
    """`fallbacks` are the declared profiles below `profile`. `modes` has all, best first, with their seconds."""

    fallbacks: tuple[_FallbackName, ...] = ()
    modes: dict[Name, Seconds] = {}
    # The best profile that the Broker would take without asking its agent. By default that is `profile`.
    up_to: Annotated[Name | None, OMIT_NONE] = None


class Queueing(Message):
    """Asks for a place in the queue, should a `reserve` not fit."""

    # When the workflow was submitted, the start that the schedule assumes, and the latest start that will do.
    since: AwareDatetime
    start: AwareDatetime
    until: AwareDatetime
    # Whether any start up to `until` may be booked ahead. Otherwise its turn comes when it can begin at once.
    ahead: Flag = False
    # Book nothing even if it fits, as the envelope does not list the schedule.
    place_only: Flag = False
    # It waits in another domain now. Keep its place from `start` on, and offer it no turn.
    elsewhere: Flag = False


class PolicyCommand(Message):
    """The whole wanted state of a commitment, so that the newest command alone is enough."""

    commitment_id: str
    policy_revision: Revision
    action: Action
    not_after: AwareDatetime | None = None
    device: Device | None = None
    server: Server | None = None
    priority: int = 0
    phase: str | None = None
    schedule: tuple[PolicySlot, ...] = ()
    # It only moves an agreement, as when the workflow is late or takes a fallback. Lack of room does not refuse it.
    agreed: Flag = False
    # Another domain may yet refuse this change, so keep the room of the earlier booking until the next command.
    tentative: Flag = False
    # The workflow stands still, so what is left of its schedule moves along with the clock.
    paused: Flag = False
    elastic: Flag = False
    preempt: Flag = False
    queue: Annotated[Queueing | None, OMIT_NONE] = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.action in (Action.RELEASE, Action.LEAVE):
            return self
        if self.device is None or not self.schedule:
            raise ValueError(f"{self.action} needs a device and a schedule")
        if any(slot.end < slot.start for slot in self.schedule):
            raise ValueError("a phase of the schedule ends before it starts")
        if self.action is not Action.RESERVE and all(slot.phase != self.phase for slot in self.schedule):
            raise ValueError(f"{self.action} needs a phase that is in the schedule")
        return self


class Risk(AtRisk):
    """With `options`, the usable profiles over that time, a reported drop causes it. Without, it is a mere clash."""

    options: Annotated[list[str] | None, OMIT_NONE] = None


class Standing(Message):
    """All that a Network Agent has to say of a booking. It replaces what was said under a lower `serial`."""

    serial: Revision = 0
    # The phases that are limited. For a running phase these profiles can be had now, and for others over their time.
    supportable: Annotated[_ReportedSupport, OMIT_EMPTY] = Field(default_factory=dict)
    # With `supportable`: the phase that the Network Agent takes to be running, if any.
    running: Annotated[str | None, OMIT_NONE] = None
    # Where a running phase gives way ahead of a drop: when that drop begins.
    drop_at: Annotated[AwareDatetime | None, OMIT_NONE] = None
    at_risk: Annotated[Risk | None, OMIT_NONE] = None
    # For one in the queue: the start that it can have now.
    turn: Annotated[AwareDatetime | None, OMIT_NONE] = None


class Result(Message):
    """The answer to a policy command. `profile` is what is in force now, whether or not the command succeeded."""

    policy_revision: Revision
    ok: Annotated[bool, Field(strict=True)]
    # refused, expired, superseded, unavailable or queued. Any other counts as refused.
    code: Annotated[str | None, OMIT_NONE] = None
    reason: Annotated[Reason | None, OMIT_NONE] = None
    profile: Annotated[Name | None, _EMPTY_IS_NONE] = None
    confirmed: Annotated[bool | None, OMIT_NONE] = None
    latest: Annotated[Revision | None, OMIT_NONE] = None
    supportable: Annotated[_ReportedSupport | None, OMIT_NONE] = None
    # Of a refusal for want of room, or of `queued`: when the schedule's first phase could begin, for all of it to fit.
    earliest_start: Annotated[AwareDatetime | None, OMIT_NONE] = None
    warnings: Annotated[list[Reason] | None, OMIT_NONE] = None
    # With this, an `ok` without a `profile` means that the flow waits for room.
    standing: Annotated[Standing | None, OMIT_NONE] = None

    @property
    def retryable(self) -> bool:
        return not self.ok and self.code in ("expired", "unavailable")


class CapChange(Message):
    """Without `supportable`, it concerns the profile of `policy_revision`. `profile` is a fallback already in force."""

    kind: Literal["degraded", "restored", "lost"]
    reason: Annotated[Reason | None, OMIT_NONE] = None
    supportable: Annotated[_ReportedSupport | None, OMIT_NONE] = None
    policy_revision: Annotated[Revision | None, _EMPTY_IS_NONE, OMIT_NONE] = None
    profile: Annotated[Name | None, _EMPTY_IS_NONE, OMIT_NONE] = None
    # With this, it says only whether the network still vouches for what is in force, and rules nothing in or out.
    confirmed: Annotated[bool | None, OMIT_NONE] = None
    # With this, `profile` is exactly what is in force.
    standing: Annotated[Standing | None, OMIT_NONE] = None


class ReservationQuery(Message):
    after: str | None = None


class Reservation(Message):
    commitment_id: str
    policy_revision: Revision
    status: Literal["reserved", "applied"]
    profile: Name | None = None


class ReservationPage(Message):
    reservations: list[Reservation]
    next: str | None = None
