"""The adapter's part in a trace: a span for each policy command, and under it one for each request to the network."""

from typing import TYPE_CHECKING

from capbroker.tracing import Span, current_span
from na_adapter.booking import Booking
from schemas.network import PolicyCommand
from schemas.subjects import TRACEPARENT

if TYPE_CHECKING:
    import httpx

    from na_adapter.transport.connections import Answer, Connections


def note_answer(span: Span, command: PolicyCommand, booking: Booking) -> None:
    """Call this before the answer is stored, so that it goes out under the command's span."""
    failure: str | None = "superseded"
    if booking.answer and booking.revision == command.policy_revision:
        booking.session.traceparent, failure = span.traceparent, booking.answer.code
    span.note({"capbroker.commitment_id": command.commitment_id}, failure)


async def send_traced(connections: "Connections", request: "httpx.Request") -> "Answer":
    """Look-ups and forecasts belong to no command, and so to no trace. The URL is left out: it may name a device."""
    with current_span.get().call(request.method) as span:
        if span.traceparent:
            request.headers[TRACEPARENT] = span.traceparent
        span.note({"http.request.method": request.method, "server.address": request.url.host})
        answer = await connections.send(request)
        span.note({"http.response.status_code": answer.status}, str(answer.status) if answer.status >= 400 else None)
        return answer
