"""What an operator and a Network Agent say to each other about a domain's capacity."""

from typing import Annotated, Literal

from pydantic import AwareDatetime, ConfigDict, Field

from capbroker_schemas.fields import OMIT_NONE, Amount, Flag, Message, Name, Request, Seconds, Time


class CapacityChange(Message):
    """Every field but those below names a resource and its new amount."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Amount] = Field(init=False)

    start_at: Annotated[Time | None, OMIT_NONE] = None
    duration_s: Annotated[Seconds | None, OMIT_NONE] = None
    source: Annotated[Name | None, OMIT_NONE] = None
    dry_run: Flag = False

    @property
    def amounts(self) -> dict[str, float]:
        return self.__pydantic_extra__


class Affected(Message):
    """The first phase of a commitment that a change would hit, and the profile that it would be left with, if any."""

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    commitment_id: str
    phase: str
    from_: AwareDatetime = Field(alias="from")
    profile: str | None


class Preview(Message):
    """The answer to a dry run. `total` counts all that are affected, also where the list is cut."""

    ok: Literal[True] = True
    affected: list[Affected]
    total: int


class AnnouncedChange(Message):
    """A change that holds now or lies ahead. With no `end_at` it holds until another replaces it."""

    id: str
    amounts: dict[str, float]
    start_at: AwareDatetime
    end_at: AwareDatetime | None
    source: str | None


class AnnouncedChanges(Message):
    ok: Literal[True] = True
    changes: list[AnnouncedChange]


class Withdrawal(Request):
    id: Name
