"""All that the Network Agent knows of one commitment. This is what its store holds, so the fields are a format.

A domain may have very many. None of these is ever part of a cycle, so they are kept from the garbage collector.
"""

from sys import intern

from msgspec import Struct
from msgspec.structs import asdict, replace

from capbroker_schemas.network import Action, PolicyCommand, Result, Supportable
from na_adapter.rules.flow import shared
from na_adapter.rules.session import Session


class Piece(Struct, frozen=True, gc=False, array_like=True):
    """A profile's worth of capacity over a time. With no profile it books nothing."""

    profile: str | None
    start: float
    end: float


class Stage(Struct, gc=False):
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
        stages.append(Stage(intern(slot.phase), intern(slot.profile), start, end, modes))
    first = 0 if command.action is Action.RESERVE else [stage.phase for stage in stages].index(command.phase or "")
    return tuple(stages[first:])


def overrun(schedule: Schedule, by_s: float) -> Schedule:
    """The schedule with its first phase longer, and the others later."""
    first, *later = schedule
    shifted = (replace(stage, start=stage.start + by_s, end=stage.end + by_s) for stage in later)
    return replace(first, end=first.end + by_s), *shifted


def pieces_of(schedule: Schedule) -> tuple[Piece, ...]:
    return tuple([Piece(stage.profile, stage.start, stage.end) for stage in schedule])


class Answer(Struct, gc=False, omit_defaults=True):
    """A `Result`, as it is remembered for a repeat of its command."""

    policy_revision: int
    ok: bool
    code: str | None = None
    reason: str | None = None
    profile: str | None = None
    confirmed: bool | None = None
    supportable: Supportable | None = None

    def result(self) -> Result:
        return Result(**asdict(self))


class Booking(Struct, gc=False, omit_defaults=True):
    session: Session
    # The highest revision seen, and what it was answered.
    revision: int = 0
    answer: Answer | None = None
    accepted_revision: int = 0

    priority: int = 0
    booked_at: float = 0
    started: bool = False
    schedule: Schedule = ()
    # What the ledger counts, a piece for each stage. It is less than the schedule while the booking must step down.
    granted: tuple[Piece, ...] = ()
    overrun_s: float = 0

    # The phases that the Broker knows to be limited, with their usable profiles.
    told: Supportable = {}
    # Where the workflow is, after it has moved on to a schedule that was refused.
    refused: Schedule = ()
    refused_action: Action = Action.SWITCH
    # Profiles that the network itself has failed to carry, and until when (None: while in use) they are not offered.
    doubts: dict[str, float | None] = {}
    lost_at: float = 0

    def compact(self) -> None:
        """Reading it from the store has made copies of what was shared."""
        for stage in self.schedule:
            stage.phase, stage.profile = intern(stage.phase), intern(stage.profile)
        if (pieces := pieces_of(self.schedule)) == self.granted:
            self.granted = pieces
        self.session.server = self.session.server and shared(self.session.server)

    @property
    def commitment_id(self) -> str:
        return self.session.commitment_id

    @property
    def is_live(self) -> bool:
        return bool(self.schedule) or self.session.is_open

    @property
    def must_step_down(self) -> bool:
        return any(piece.profile != stage.profile for piece, stage in zip(self.granted, self.schedule, strict=True))
