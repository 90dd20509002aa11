"""All that the Network Agent knows of one commitment. This is what its store holds, so the fields are a format.

A domain may have very many. None of these is ever part of a cycle, so they are kept from the garbage collector.
"""

from sys import intern

from msgspec import Struct
from msgspec.structs import replace

from capbroker_schemas.network import Action, Supportable
from na_adapter.rules.commands import Command
from na_adapter.rules.flow import shared
from na_adapter.rules.session import Session

# An overrun is booked ahead by as much as it has lasted, within these bounds: a short one disturbs nobody.
_LOOKAHEAD_S = (0.05, 2.0)
# No robot enters a phase to the millisecond, and one that is early by less than this is on time.
_EARLY_S = 0.5
# A booking that starts sooner than this is about to be needed.
NEAR_S = 60.0


class Piece(Struct, frozen=True, gc=False):
    """A profile's worth of capacity over a time."""

    profile: str
    start: float
    end: float


class Stage(Struct, gc=False, omit_defaults=True):
    """One phase of a schedule. `modes` has the seconds that it takes on each declared profile, best first."""

    phase: str
    profile: str
    start: float
    end: float
    modes: dict[str, float]
    # The best profile that the Broker would take unasked, and the one that was admitted. None stands for `profile`.
    up_to: str | None = None
    promised: str | None = None
    # The time that was promised, where the stage has since moved to a time that may have no room for it.
    promised_time: tuple[float, float] | None = None
    # It has run past its end, so `end` is only a guess.
    is_overrun: bool = False

    @property
    def ceiling(self) -> str:
        return self.up_to or self.profile

    @property
    def booked(self) -> str:
        """What the ledger counts. A fallback frees the rest of the promise, and a loan adds nothing to it."""
        return self.lower(self.profile, self.promised) if self.promised else self.profile

    @property
    def piece(self) -> Piece:
        return Piece(self.booked, self.start, self.end)

    @property
    def on_time(self) -> tuple[float, float]:
        start, end = self.promised_time or (self.start, self.end)
        return start - _EARLY_S, end

    def outlasts(self, time: float) -> bool:
        return self.is_overrun or self.end > time

    def down_from(self, profile: str | None) -> list[str]:
        """That profile and the declared ones below it."""
        declared = list(self.modes)
        return declared[declared.index(profile) :] if profile else []

    def lower(self, one: str, other: str) -> str:
        for each in self.modes:
            if each in (one, other):
                return other if each == one else one
        return one

    def moved(self, start_s: float, end_s: float) -> "Stage":
        promised_time = self.promised_time or (self.start, self.end)
        return replace(self, start=self.start + start_s, end=self.end + end_s, promised_time=promised_time)


Schedule = tuple[Stage, ...]


def schedule_of(command: Command, earlier: Schedule, now: float) -> Schedule:
    """The command's current and later phases, each with what was promised to it in the `earlier` schedule."""
    stages, known = [], {stage.phase: stage for stage in earlier}
    for slot in command.schedule:
        start, end = slot.start.timestamp(), slot.end.timestamp()
        modes = slot.modes
        if slot.profile not in modes:
            modes = dict.fromkeys((slot.profile, *slot.fallbacks), max(end - start, 0.001))
        stage = Stage(intern(slot.phase), intern(slot.profile), start, end, modes)
        if slot.up_to and slot.up_to in modes and slot.up_to not in stage.down_from(slot.profile):
            stage.up_to = intern(slot.up_to)
        if known or command.elastic:
            _keep_promise(stage, known.get(slot.phase), command)
        stages.append(stage)
    if command.action is Action.RESERVE:
        return tuple(stages)
    # A profile that is applied takes capacity from now on, whatever its times say.
    schedule = tuple(stages[[stage.phase for stage in stages].index(command.phase or "") :])
    schedule[0].start = min(schedule[0].start, now)
    return overrun(schedule, 0, now) if schedule[0].end <= now else schedule


def _keep_promise(stage: Stage, earlier: Stage | None, command: Command) -> None:
    promised = stage.profile
    if command.elastic:
        promised = list(stage.modes)[-1]
    elif earlier and (before := earlier.promised or earlier.profile) in stage.modes:
        kept = stage.lower(before, stage.ceiling)
        promised = kept if command.agreed or stage.profile in stage.down_from(kept) else promised
    stage.promised = None if promised == stage.profile else promised
    if command.agreed and earlier:
        stage.promised_time = earlier.promised_time or (earlier.start, earlier.end)
        stage.is_overrun = earlier.is_overrun and stage.end < earlier.end + _LOOKAHEAD_S[1]


def overrun(schedule: Schedule, so_far_s: float, now: float) -> Schedule:
    """The schedule with its first phase lasting until a little past `now`, and the others that much later."""
    first, *later = schedule
    late_s = max(0, now - first.end)
    by_s = late_s + min(max(so_far_s + late_s, _LOOKAHEAD_S[0]), _LOOKAHEAD_S[1])
    return replace(first.moved(0, by_s), is_overrun=True), *(stage.moved(by_s, by_s) for stage in later)


def span_of(schedule: Schedule) -> tuple[float, float]:
    return min([stage.start for stage in schedule]), max([stage.end for stage in schedule])


def pieces_of(schedule: Schedule, shift_s: float = 0) -> list[Piece]:
    return [Piece(stage.booked, stage.start + shift_s, stage.end + shift_s) for stage in schedule]


class Answer(Struct, gc=False, omit_defaults=True):
    """A `Result`, as it is remembered for a repeat of its command."""

    policy_revision: int
    ok: bool
    code: str | None = None
    reason: str | None = None
    supportable: Supportable | None = None
    earliest_start: float | None = None
    warnings: list[str] | None = None


class Risk(Struct, frozen=True, gc=False, omit_defaults=True):
    """The first phase that the forecast finds short of room. It has `options` where a reported drop is the cause."""

    phase: str
    since: float
    reason: str
    options: list[str] | None = None


class Place(Struct, gc=False, omit_defaults=True):
    """A place in the queue. The times are those of the contract's `Queueing`."""

    schedule: Schedule
    since: float
    start: float
    until: float
    ahead: bool = False
    preempt: bool = False
    elsewhere: bool = False
    # The start that it has been offered, for as long as the room is kept.
    turn: float | None = None


class Booking(Struct, gc=False, omit_defaults=True):
    session: Session
    # The highest revision seen, and what it was answered.
    revision: int = 0
    answer: Answer | None = None
    accepted_revision: int = 0

    priority: int = 0
    booked_at: float = 0
    started: bool = False
    started_at: float = 0
    schedule: Schedule = ()
    overrun_s: float = 0
    # While it is paused, the seconds of its phase that are left, and that stay booked ahead.
    paused_left_s: float = 0
    place: Place | None = None
    # The workflow has moved on to a phase that cannot run yet, and the flow is still that of the last.
    is_left_behind: bool = False

    # The profile that the network last took, and one that it has been asked for with no known outcome.
    applied: str | None = None
    applying: str | None = None
    # Profiles that the network itself has failed to carry, and until when (None: while in use) they are not offered.
    doubts: dict[str, float | None] = {}
    lost_at: float = 0

    # The standing as the Broker was last told it: the phases that are limited, with their usable profiles.
    told: Supportable = {}
    risk: Risk | None = None
    serial: int = 0
    # Whether a `cap_change` has been sent since the last answer to a command.
    has_news: bool = False

    def compact(self) -> None:
        """Reading it from the store has made copies of what was shared."""
        for stage in self.schedule:
            stage.phase, stage.profile = intern(stage.phase), intern(stage.profile)
        self.session.server = self.session.server and shared(self.session.server)

    @property
    def commitment_id(self) -> str:
        return self.session.commitment_id

    @property
    def overruns_at(self) -> float:
        """When its phase must be booked for longer."""
        return self.schedule[0].end - self.paused_left_s

    @property
    def is_live(self) -> bool:
        return bool(self.schedule or self.place) or self.session.is_open

    def idle_until(self, now: float) -> float | None:
        """The start of a booking that is only a promise for later: it bears on nothing before then. Else None."""
        if self.started or self.place or not self.schedule or self.session.is_open or self.session.state:
            return None
        start = min([stage.start for stage in self.schedule])
        return start if start > now + NEAR_S else None
