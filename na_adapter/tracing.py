"""The adapter's part in a trace: a span for each policy command. `transport/api.py` puts its requests under it."""

from capbroker_runtime.telemetry.tracing import Span
from na_adapter.rules.booking import Booking
from na_adapter.rules.commands import Command


def note_answer(span: Span, command: Command, booking: Booking) -> None:
    """Call this before the answer is stored, so that it goes out under the command's span."""
    failure: str | None = "superseded"
    if booking.answer and booking.revision == command.policy_revision:
        booking.session.traceparent, failure = span.traceparent, booking.answer.code
    span.note({"capbroker.commitment_id": command.commitment_id}, failure)
