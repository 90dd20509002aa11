"""A message that waits in the outbox. It is stored, so its fields are a format."""

from random import getrandbits

from msgspec import Struct

from capbroker_schemas import subjects


class Outgoing(Struct, array_like=True):
    """A message about one commitment: its subject is `qos.<kind>.<agent>.<key>...`."""

    subject: str
    body: bytes
    trace_id: str | None = None
    number: int = 0
    message_id: str = ""
    # Without it, the message goes in the trace `trace_id`, under no span that exists.
    traceparent: str | None = None

    @property
    def commitment_id(self) -> str:
        return ".".join(self.subject.split(".", 4)[2:4])

    @property
    def headers(self) -> dict[str, str]:
        headers = {subjects.MESSAGE_ID: self.message_id}
        if self.traceparent:
            headers[subjects.TRACEPARENT] = self.traceparent
        elif self.trace_id:
            headers[subjects.TRACEPARENT] = f"00-{self.trace_id}-{getrandbits(64) or 1:016x}-01"
        return headers
