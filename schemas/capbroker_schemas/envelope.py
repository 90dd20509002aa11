"""The capability envelope: which profiles a domain can carry, and when."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from capbroker_schemas.fields import OMIT_EMPTY, Label, Message, Probability, Time, Token


class Support(Message):
    """`available` counts the further flows that fit. It helps planning; the Network Agent decides admission."""

    available: Annotated[int, Field(ge=0)]
    confidence: Probability = 1.0


class Segment(Message):
    """`scarce` is optional. For each resource, it has the profiles that are full or unlisted for want of it."""

    start: Time
    end: Time
    profiles: dict[str, Support]
    scarce: Annotated[dict[str, list[str]], Field(exclude_if=lambda value: not value)] = {}

    @model_validator(mode="after")
    def _runs_forward(self) -> Self:
        if self.end < self.start:
            raise ValueError("must not end before it starts")
        return self


# A Network Agent that lists this allots, and honours every field of a policy command.
ALLOTMENT = "allotment"


class Envelope(Message):
    envelope_id: Label
    domain: Token
    issued_at: Time
    valid_until: Time
    segments: tuple[Segment, ...]
    features: Annotated[tuple[str, ...], OMIT_EMPTY] = ()
