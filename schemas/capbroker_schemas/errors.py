"""Why a request is refused: on the wire as an `Error`, in Python as a `Refusal`."""

from enum import StrEnum
from typing import TYPE_CHECKING

from schemas.fields import Message

if TYPE_CHECKING:
    from schemas.commitment import Commitment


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


class Refusal(Exception):
    """A request was not carried out. `retryable` says whether the same request may succeed later."""

    # As the Broker holds it, where the refusal came with one.
    commitment: "Commitment | None" = None

    def __init__(self, code: Code, message: str, retryable: bool = False) -> None:
        super().__init__(code, message, retryable)
        self.code = code
        self.message = message
        self.retryable = retryable

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"

    @property
    def error(self) -> Error:
        return Error(code=self.code, message=self.message, retryable=self.retryable)
