"""How much of a domain is booked over time. A Network Agent need not answer this: only the console asks."""

from typing import Annotated

from pydantic import Field

from schemas.fields import Message, Name, Seconds, Time
from schemas.limits import MAX_DURATION_S


class UsageQuery(Message):
    past_s: Annotated[float, Field(strict=True, ge=0, le=MAX_DURATION_S)] = 300
    ahead_s: Seconds = 600


class Level(Message):
    """What is booked over a time, at its fullest, and the capacity then."""

    start: Time
    end: Time
    booked: float
    capacity: float


class Usage(Message):
    """For each resource, its levels in order. They may begin later than was asked."""

    at: Time
    resources: dict[Name, list[Level]]
