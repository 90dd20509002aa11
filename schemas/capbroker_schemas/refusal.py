"""A refusal as Python raises it."""

from datetime import datetime

from capbroker_schemas.commitment import Commitment
from capbroker_schemas.errors import Code, Error


class Refusal(Exception):
    """A request was not carried out. `retryable` says whether the same request may succeed later."""

    # As the Broker holds it, where the refusal came with one.
    commitment: Commitment | None = None
    # Of a refusal for want of room, as in `Error`.
    options: dict[str, list[str]] | None = None
    earliest_start: datetime | None = None

    def __init__(self, code: Code, message: str, retryable: bool = False) -> None:
        super().__init__(code, message, retryable)
        self.code = code
        self.message = message
        self.retryable = retryable

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"

    @property
    def error(self) -> Error:
        return Error(
            code=self.code,
            message=self.message,
            retryable=self.retryable,
            options=self.options,
            earliest_start=self.earliest_start,
        )
