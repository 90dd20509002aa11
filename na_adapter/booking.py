"""All that the Network Agent knows of one commitment. This is what its store holds, so the fields are a format."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from na_adapter.drivers.base import Session
from schemas.network import Action, PolicyCommand, Result, Supportable


class Piece(NamedTuple):
    """A profile's worth of capacity over a time. With no profile it books nothing."""

    profile: str | None
    start: float
    end: float


@dataclass(frozen=True, slots=True)
class Stage:
    """One phase of a schedule. `modes` has the seconds that it takes on each declared profile, best first."""

    phase: str
    profile: str
    start: float
    end: float
    modes: dict[str, float]

    @property
    def fallbacks(self) -> list[str]:
        declared = list(self.modes)
        return declared[declared.index(self.profile) + 1 :]


Schedule = tuple[Stage, ...]


def schedule_of(command: PolicyCommand) -> Schedule:
    """The command's current and later phases."""
    stages = []
    for slot in command.schedule:
        start, end = slot.start.timestamp(), slot.end.timestamp()
        modes = slot.modes
        if slot.profile not in modes:
            modes = dict.fromkeys((slot.profile, *slot.fallbacks), max(end - start, 0.001))
        stages.append(Stage(slot.phase, slot.profile, start, end, modes))
    first = 0 if command.action is Action.RESERVE else [stage.phase for stage in stages].index(command.phase or "")
    return tuple(stages[first:])


def overrun(schedule: Schedule, by_s: float) -> Schedule:
    """The schedule with its first phase longer, and the others later."""
    first, *later = schedule
    shifted = (replace(stage, start=stage.start + by_s, end=stage.end + by_s) for stage in later)
    return replace(first, end=first.end + by_s), *shifted


def pieces_of(schedule: Schedule) -> tuple[Piece, ...]:
    return tuple(Piece(stage.profile, stage.start, stage.end) for stage in schedule)


@dataclass(slots=True)
class Booking:
    session: Session
    # The highest revision seen, and what it was answered.
    revision: int = 0
    answer: Result | None = None
    accepted_revision: int = 0

    priority: int = 0
    booked_at: float = 0
    started: bool = False
    schedule: Schedule = ()
    # What the ledger counts, a piece for each stage. It is less than the schedule while the booking must step down.
    granted: tuple[Piece, ...] = ()
    overrun_s: float = 0

    # The phases that the Broker knows to be limited, with their usable profiles.
    told: Supportable = field(default_factory=dict)
    # Where the workflow is, after it has moved on to a schedule that was refused.
    refused: Schedule = ()
    refused_action: Action = Action.SWITCH
    # Profiles that the network itself has failed to carry, and until when (None: while in use) they are not offered.
    doubts: dict[str, float | None] = field(default_factory=dict)
    lost_at: float = 0

    @property
    def commitment_id(self) -> str:
        return self.session.commitment_id

    @property
    def is_live(self) -> bool:
        return bool(self.schedule) or self.session.is_open

    @property
    def must_step_down(self) -> bool:
        return any(piece.profile != stage.profile for piece, stage in zip(self.granted, self.schedule, strict=True))
