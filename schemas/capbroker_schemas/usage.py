"""How much of a domain is booked over time. A Network Agent need not answer this: only the console asks."""

from capbroker_schemas.fields import Delay, Message, Name, Seconds, Time


class UsageQuery(Message):
    past_s: Delay = 300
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
