"""The headers that a command may carry, checked."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from capbroker.nats.reader import MALFORMED_HEADER
from capbroker_schemas import subjects
from capbroker_schemas.errors import Code
from capbroker_schemas.limits import MAX_REQUEST_ID_CHARS
from capbroker_schemas.refusal import Refusal

_TRACEPARENT = re.compile(
    r"(?!ff)[0-9a-f]{2}-(?!0{32})([0-9a-f]{32})-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}(-[!-~]{1,200})?"
)


class Headers(NamedTuple):
    request_id: str | None = None
    traceparent: str | None = None

    @classmethod
    def read(cls, headers: Mapping[str, str] | None) -> "Headers":
        if not headers:
            return cls()
        if MALFORMED_HEADER in headers:
            raise _invalid("headers: cannot be read; send 'NATS/1.0', 'Name: value' lines in UTF-8, and an empty line")
        # Any case will do: overlooking a `request-id` would apply its command twice.
        values = {name.lower(): value for name, value in headers.items()}
        name = subjects.REQUEST_ID if "request-id" in values else subjects.MESSAGE_ID
        request_id = values.get(name.lower())
        if request_id is not None and not (0 < len(request_id) <= MAX_REQUEST_ID_CHARS and request_id.isprintable()):
            raise _invalid(f"header {name}: must be 1 to {MAX_REQUEST_ID_CHARS} printable characters")
        traceparent = values.get(subjects.TRACEPARENT)
        if traceparent is not None and not _TRACEPARENT.fullmatch(traceparent):
            raise _invalid("header traceparent: must be 00-<32 hex digits>-<16 hex digits>-01, or be left out")
        return cls(request_id, traceparent)

    @property
    def trace_id(self) -> str | None:
        return self.traceparent[3:35] if self.traceparent else None

    def write(self) -> dict[str, str]:
        headers = {subjects.REQUEST_ID: self.request_id} if self.request_id else {}
        if self.traceparent:
            headers[subjects.TRACEPARENT] = self.traceparent
        return headers


def traceparent_of(headers: Mapping[str, str]) -> str | None:
    """None if it is missing or wrong."""
    for name, value in headers.items():
        if name.lower() == subjects.TRACEPARENT:
            return value if _TRACEPARENT.fullmatch(value) else None
    return None


def _invalid(message: str) -> Refusal:
    return Refusal(Code.INVALID_REQUEST, message)
