"""The verbs that an Industrial Agent sends, and their bodies."""

from enum import StrEnum
from typing import Annotated, Self

from pydantic import Field, model_validator

from capbroker_schemas.commitment import State
from capbroker_schemas.fields import OMIT_NONE, Name, Request, Revision, Time
from capbroker_schemas.limits import MAX_PAGE_ITEMS, MAX_PHASES
from capbroker_schemas.trajectory import Phases, Trajectory


class Verb(StrEnum):
    SUBMIT = "submit"
    START = "start"
    PHASE = "phase"
    ADAPT = "adapt"
    DONE = "done"
    ABORT = "abort"
    PAUSE = "pause"
    RESUME = "resume"
    ALIVE = "alive"
    AMEND = "amend"


class Empty(Request):
    pass


class NextPhase(Request):
    phase: Name


class Adaptation(Request):
    """Other declared profiles for some phases, new phases in place of the current and later ones, or both."""

    choices: Annotated[dict[Name, Name] | None, Field(max_length=MAX_PHASES), OMIT_NONE] = None
    phases: Annotated[Phases | None, OMIT_NONE] = None

    @model_validator(mode="after")
    def _asks_for_something(self) -> Self:
        if not (self.choices or self.phases):
            raise ValueError('needs choices, such as {"choices": {"inspect": "video-hd"}}, or phases')
        return self


class Amendment(Request):
    """Another start, other phases, or both, for a booking that has not started."""

    start_at: Annotated[Time | None, OMIT_NONE] = None
    phases: Annotated[Phases | None, OMIT_NONE] = None

    @model_validator(mode="after")
    def _asks_for_something(self) -> Self:
        if not (self.start_at or self.phases):
            raise ValueError("needs start_at, phases, or both")
        return self


class Abort(Request):
    reason: Annotated[str | None, Field(max_length=4096), OMIT_NONE] = None


BODIES: dict[Verb, type[Request]] = {
    Verb.SUBMIT: Trajectory,
    Verb.START: Empty,
    Verb.PHASE: NextPhase,
    Verb.ADAPT: Adaptation,
    Verb.DONE: Empty,
    Verb.ABORT: Abort,
    Verb.PAUSE: Empty,
    Verb.RESUME: Empty,
    Verb.ALIVE: Empty,
    Verb.AMEND: Amendment,
}

PageSize = Annotated[int, Field(strict=True, ge=1, le=MAX_PAGE_ITEMS)]


class ListQuery(Request):
    after: Annotated[str | None, Field(max_length=129)] = None
    limit: PageSize = 100
    state: State | None = None


class HistoryQuery(Request):
    after: Revision | None = None
    limit: PageSize = 100
