"""Puts each decision of a batch in a trace: that of the message which caused it, or else its commitment's."""

from itertools import islice

from broker.model.inputs import Command, Drift, FromNetwork, Input, Malformed, NewEnvelope
from broker.rules.batch import Batch
from broker.rules.step import Decision
from capbroker_runtime.telemetry.tracing import Span, Tracer
from capbroker_schemas.commitment import EventType
from capbroker_schemas.network import Result


def trace(batch: Batch, tracer: Tracer) -> list[Span]:
    """Call this before the commit, and end the spans after it. Those of a commit that fails are never exported."""
    spans, messages = [], iter(batch.messages)
    for given, decision in batch.decisions:
        if not (said := len(decision.policies) + len(decision.events)):
            continue
        record = batch.records.get(given.commitment_id)
        traceparent = given.traceparent if isinstance(given, Command | FromNetwork) else None
        if record and not traceparent:
            traceparent = record.traceparent
        if tracer.is_recording:
            spans.append(span := tracer.handle(_name(given), traceparent, record.trace_id if record else None))
            _describe(span, given, decision)
            traceparent = span.traceparent
        if record and decision.events and decision.events[0].type is EventType.SUBMIT:
            record.traceparent = traceparent
        for message in islice(messages, said):
            message.traceparent = traceparent
    return spans


def _name(given: Input) -> str:
    match given:
        case Command():
            return given.asked.verb.value
        case Malformed():
            return "malformed"
        case FromNetwork():
            return "result" if isinstance(given.message, Result) else "cap_change"
        case NewEnvelope():
            return "envelope"
        case Drift():
            return "repair"
    return "clock"


def _describe(span: Span, given: Input, decision: Decision) -> None:
    attributes = {
        "capbroker.commitment_id": given.commitment_id,
        "capbroker.events": " ".join(event.type for event in decision.events),
    }
    if decision.record:
        attributes["capbroker.state"] = decision.record.state.value
    verdict = decision.verdict or (decision.resolved[1] if decision.resolved else None)
    span.note(attributes, failure=verdict.error.code.value if verdict and verdict.error else None)
