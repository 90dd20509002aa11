"""W3C trace context. It is always passed on; spans are recorded only where OpenTelemetry export is set up."""

from collections.abc import Mapping
from contextvars import ContextVar
from typing import Self

from capbroker.nats.headers import traceparent_of

Attributes = Mapping[str, str | int]


class Span:
    """This kind records nothing, so its `traceparent` is its parent's. `with` makes it the current one, and ends it."""

    def __init__(self, traceparent: str | None) -> None:
        self.traceparent = traceparent

    def __enter__(self) -> Self:
        self._outer = current_span.set(self)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        current_span.reset(self._outer)
        if error:
            self.note({}, failure=type(error).__name__)
        self.end()

    def call(self, name: str) -> "Span":
        """A request to another system, made as a part of this span."""
        return Span(self.traceparent)

    def note(self, attributes: Attributes, failure: str | None = None) -> None:
        pass

    def end(self) -> None:
        pass


class Tracer:
    is_recording = False

    def handle(self, name: str, parent: str | None, trace_id: str | None = None) -> Span:
        """The handling of a message. With no parent it is a root, of `trace_id` if that is given."""
        return Span(parent)


current_span: ContextVar[Span] = ContextVar("span", default=Span(None))  # noqa: B039 (It is never entered.)


def as_sent(traceparent: str | None) -> str | None:
    """A checked header in the one version that we write. A later version begins with the same fields."""
    return traceparent and "00" + traceparent[2:55]


def traceparent_in(headers: Mapping[str, str]) -> str | None:
    """Between the services, a bad header costs the trace and not the message."""
    return as_sent(traceparent_of(headers))
