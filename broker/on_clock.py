"""What the passing of time does to a commitment: deadlines and resends."""

from broker import policy, recovery
from broker.reconcile import reconcile
from broker.step import Step
from schemas.commitment import EventType, State
from schemas.errors import Code, Refusal

_MISSED = {
    State.PENDING: "the network did not answer the reservation in time",
    State.COMMITTED: "it was not started in time",
    State.RECOVERING: "it was not adapted in time",
}


def on_due(step: Step, at: float) -> None:
    record = step.record
    if record.state is State.RECOVERING and record.in_step:
        reconcile(step)  # A `recover_ack` that waited for an envelope may have got one during an outage.
    if not record.state.ended and record.deadline is not None and record.deadline <= at:
        if record.proposal and not record.held:
            # An adaptation that nobody forced must not end the commitment: the old plan goes on.
            record.may_upgrade = False
            message = "adapt: the network did not answer in time, and the old plan goes on; send a new adapt later"
            recovery.withdraw(step, Refusal(Code.NETWORK_REFUSED, message))
        else:
            obstacle = record.policy.obstacle if record.policy and record.in_flight else None
            reason = f"the network stayed unavailable: {obstacle}" if obstacle else _MISSED[record.state]
            step.end(EventType.TIMEOUT, reason, Code.TIMEOUT)
    if not record.state.ended and record.valid_until <= at:
        step.end(EventType.TIMEOUT, "it ran past its valid_until", Code.TIMEOUT)
    if not record.owed and record.policy and record.policy.resend_at is not None and record.policy.resend_at <= at:
        policy.resend(step)


def on_announced_late(step: Step) -> None:
    """The recovery's deadline runs from when the agent could hear of it."""
    record = step.record
    if record.state is State.RECOVERING and record.held:
        record.deadline = step.now + step.settings.recovery_timeout_s
        recovery.announce_loss(step, "degraded", "an outage delayed the announcement, so the deadline is extended")
