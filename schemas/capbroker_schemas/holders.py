"""Who holds a domain's capacity at some time. A Network Agent need not answer this: only operators ask."""

from enum import StrEnum
from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, Field, model_validator

from capbroker_schemas.capacity import AnnouncedChange
from capbroker_schemas.commands import PageSize
from capbroker_schemas.commitment import AtRisk
from capbroker_schemas.fields import OMIT_EMPTY, OMIT_NONE, Flag, Message, Request, Time


class HoldStatus(StrEnum):
    PROMISED = "promised"
    LENT = "lent"
    AT_RISK = "at_risk"
    WAITING = "waiting"


class HoldersQuery(Request):
    at: Annotated[Time | None, OMIT_NONE] = None
    since: Annotated[Time | None, OMIT_NONE] = None
    until: Annotated[Time | None, OMIT_NONE] = None
    status: Annotated[HoldStatus | None, OMIT_NONE] = None
    after: Annotated[str | None, Field(max_length=129), OMIT_NONE] = None
    limit: PageSize = 100
    only_holders: Flag = False

    @model_validator(mode="after")
    def _has_both_ends(self) -> Self:
        if (self.since or self.until) and not (self.since and self.until and self.since < self.until):
            raise ValueError("needs both since and a later until, or neither")
        return self


class Holding(Message):
    """What a commitment holds over a stretch of time. `profile` is None while it waits."""

    phase: str
    status: HoldStatus
    profile: str | None
    promised: str
    start: AwareDatetime
    end: AwareDatetime


class Holder(Holding):
    commitment_id: str
    device: str | None
    priority: int
    wanted: str
    amounts: dict[str, float]
    at_risk: Annotated[AtRisk | None, OMIT_NONE] = None
    timeline: Annotated[tuple[Holding, ...], OMIT_EMPTY] = ()


class Load(Message):
    """How one resource is shared at a moment. `waiting` is what those who wait were promised."""

    at: AwareDatetime
    capacity: float
    promised: float
    lent: float
    at_risk: float
    waiting: float


class Queued(Message):
    commitment_id: str
    priority: int
    profiles: list[str]
    since: AwareDatetime
    until: AwareDatetime


class DomainSummary(Message):
    counts: dict[str, int]
    load: dict[str, Load]
    chart: dict[str, list[Load]]
    queued: int
    queue: list[Queued]
    changes: list[AnnouncedChange]


class HolderPage(Message):
    ok: Literal[True] = True
    now: AwareDatetime
    at: AwareDatetime
    known_from: AwareDatetime
    holders: list[Holder]
    next: str | None
    summary: Annotated[DomainSummary | None, OMIT_NONE] = None
