"""What the passing of time does to a commitment: deadlines and resends."""

from broker.model.link import Link
from broker.rules import policy, recovery
from broker.rules.reconcile import reconcile
from broker.rules.step import Step
from capbroker_schemas.commitment import EventType, State
from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal


def on_due(step: Step, at: float) -> None:
    record = step.record
    if record.state is State.RECOVERING and record.in_step:
        reconcile(step)  # A `recover_ack` that waited for an envelope may have got one during an outage.
    if not record.state.ended and record.deadline is not None and record.deadline <= at:
        if record.proposal and not record.held:
            # An adaptation that nobody forced must not end the commitment: the old plan goes on.
            record.may_upgrade = False
            silent = step.network(*_silent(step))
            message = f"adapt: {silent} did not answer in time, and the old plan goes on; send a new adapt later"
            recovery.withdraw(step, Refusal(Code.NETWORK_REFUSED, message))
        else:
            step.end(EventType.TIMEOUT, _missed(step), Code.TIMEOUT)
    if not record.state.ended and record.valid_until <= at:
        step.end(EventType.TIMEOUT, "it ran past its valid_until", Code.TIMEOUT)
    for link in record.links.values():
        if link.resend_at is not None and link.resend_at <= at:
            policy.resend(step, link)


def on_announced_late(step: Step) -> None:
    """The recovery's deadline runs from when the agent could hear of it."""
    record = step.record
    if record.state is State.RECOVERING and record.held:
        record.deadline = step.now + step.settings.recovery_timeout_s
        objection = step.objection(record.wanted)
        link = record.links[objection.domain] if objection else record.link
        reason = "an outage delayed the announcement, so the deadline is extended"
        recovery.announce_loss(step, link, "degraded", reason)


def _missed(step: Step) -> str:
    record = step.record
    for link in record.needed:
        if link.in_flight and link.policy and link.policy.obstacle:
            return f"{step.network(link)} stayed unavailable: {link.policy.obstacle}"
    if record.state is State.PENDING:
        return f"{step.network(*_silent(step))} did not answer the reservation in time"
    return "it was not started in time" if record.state is State.COMMITTED else "it was not adapted in time"


def _silent(step: Step) -> list[Link]:
    return [link for link in step.record.needed if link.in_flight]
