"""Why a request is refused, as the wire has it."""

from enum import StrEnum
from typing import Annotated

from pydantic import AwareDatetime

from capbroker_schemas.fields import OMIT_NONE, Message


class Code(StrEnum):
    INVALID_REQUEST = "invalid_request"
    TOO_LARGE = "too_large"
    UNKNOWN_COMMITMENT = "unknown_commitment"
    UNKNOWN_DOMAIN = "unknown_domain"
    STALE_ENVELOPE = "stale_envelope"
    NOT_SUPPORTABLE = "not_supportable"
    KEY_COLLISION = "key_collision"
    ILLEGAL_TRANSITION = "illegal_transition"
    ALREADY_ENDED = "already_ended"
    NETWORK_REFUSED = "network_refused"
    SUPERSEDED = "superseded"
    TIMEOUT = "timeout"
    OVERLOADED = "overloaded"
    UNAVAILABLE = "unavailable"


class Error(Message):
    code: Code
    message: str
    retryable: bool
    # Of a refusal for want of room. For each phase that does not fit, the declared profiles that would.
    options: Annotated[dict[str, list[str]] | None, OMIT_NONE] = None
    # When the trajectory as declared would fit, if that is known.
    earliest_start: Annotated[AwareDatetime | None, OMIT_NONE] = None
