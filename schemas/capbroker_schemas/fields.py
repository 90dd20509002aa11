"""The base classes and field types that the contract's models share."""

import re
from collections.abc import Callable
from datetime import UTC, datetime
from functools import lru_cache
from typing import Annotated, Any, Self

from pydantic import AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import from_json, to_json

from capbroker_schemas.limits import MAX_DURATION_S
from capbroker_schemas.nulls import read_without, refused_nulls


class Message(BaseModel):
    """What a service says. Readers ignore fields that they do not know, so that the contract can grow."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    @classmethod
    def model_validate(cls, obj: Any, **options: Any) -> Self:
        """As in pydantic, but None means absent."""
        validate: Callable[..., Self] = cls.__pydantic_validator__.validate_python
        try:
            return validate(obj, **options)
        except ValidationError as error:
            if not (nulls := refused_nulls(error, obj)):
                raise
        return read_without(nulls, obj, lambda rest: validate(rest, **options))

    @classmethod
    def model_validate_json(cls, json_data: str | bytes | bytearray, **options: Any) -> Self:
        """As in pydantic, but `null` means absent. In place of the whole body, it means `{}`."""
        validate: Callable[..., Self] = cls.__pydantic_validator__.validate_json
        try:
            return validate(json_data, **options)
        except ValidationError as error:
            if not _may_hold_null(json_data):
                raise
            try:
                value = from_json(json_data)
            except ValueError:
                raise error from None
            if not (nulls := refused_nulls(error, value)):
                raise
        return read_without(nulls, value or {}, lambda rest: validate(to_json(rest), **options))

    def encode(self) -> bytes:
        return self.__pydantic_serializer__.to_json(self)


def _may_hold_null(json_data: str | bytes | bytearray) -> bool:
    return "null" in json_data if isinstance(json_data, str) else b"null" in json_data


class Request(Message):
    """What a user writes. An unknown field is refused, since it is more likely a typo than a wish."""

    model_config = ConfigDict(extra="forbid")


_RFC_3339 = re.compile(r"\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d:\d\d(\.\d+)?([Zz]|[+-]\d\d:\d\d)")
_LAST_MOMENT = datetime(9999, 1, 1, tzinfo=UTC).timestamp()


def _with_offset(value: object) -> object:
    if isinstance(value, datetime) or (isinstance(value, str) and _RFC_3339.fullmatch(value)):
        return value
    raise ValueError("must be an RFC 3339 time with an offset, such as 2030-01-01T10:00:00Z")


@lru_cache(maxsize=4096)  # A schedule's times recur in each message about it.
def moment(timestamp: float) -> datetime:
    """The wire form of a time. Inside the services, times are seconds since the epoch."""
    return datetime.fromtimestamp(0 if timestamp < 0 else timestamp if timestamp < _LAST_MOMENT else _LAST_MOMENT, UTC)


def clock_time(timestamp: float) -> str:
    """A time as messages to people give it."""
    return f"{moment(timestamp):%Y-%m-%dT%H:%M:%SZ}"


TOKEN = "[A-Za-z0-9_-]{1,64}"
NO_CONTROLS = r"^[^\x00-\x1f\x7f-\x9f]*$"

# Left out of the JSON when it has no value.
OMIT_NONE = Field(exclude_if=lambda value: value is None)
OMIT_EMPTY = Field(exclude_if=lambda value: not value)

Token = Annotated[str, Field(pattern=f"^{TOKEN}$")]
Name = Annotated[str, Field(min_length=1, max_length=64, pattern=NO_CONTROLS)]
Label = Annotated[str, Field(min_length=1, max_length=256, pattern=NO_CONTROLS)]
Time = Annotated[AwareDatetime, BeforeValidator(_with_offset)]
Seconds = Annotated[float, Field(strict=True, gt=0, le=MAX_DURATION_S)]
Delay = Annotated[float, Field(strict=True, ge=0, le=MAX_DURATION_S)]
Flag = Annotated[bool, Field(strict=True), OMIT_EMPTY]
Probability = Annotated[float, Field(strict=True, ge=0, le=1)]
Amount = Annotated[float, Field(strict=True, ge=0, le=1e12)]
# The bound leaves room to count on within a database's 64 bits.
Revision = Annotated[int, Field(strict=True, ge=0, lt=2**62)]
