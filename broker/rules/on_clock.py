"""What the passing of time does to a commitment: deadlines and resends."""

from msgspec.structs import replace

from broker.model.inputs import Due
from broker.model.link import Link
from broker.rules import policy, recovery
from broker.rules.reconcile import reconcile
from broker.rules.step import Step
from capbroker_schemas.commitment import EventType, State
from capbroker_schemas.errors import Code
from capbroker_schemas.limits import MAX_CLOCK_SKEW_S
from capbroker_schemas.refusal import Refusal

# How long the network is given to put a flow back, where room has returned by the recovery's deadline.
_REPRIEVE_S = 5.0
# A timer that fires later than this shows that the Broker itself was held up, and may have missed a heartbeat.
_HELD_UP_S = 1.0
# After a shorter hold-up, a heartbeat may have arrived and not be in the log yet. So silence is looked at twice.
_CONFIRM_S = 0.2


def on_due(step: Step, due: Due) -> None:
    record = step.record
    if record.state is State.RECOVERING or record.look_at:
        reconcile(step)  # An envelope may have come during an outage, or a segment of the last have ended.
    for check in (_check_deadline, _check_proposal, _check_life):
        if not record.state.ended:
            check(step, due)
    for link in record.links.values():
        if link.resend_at is not None and link.resend_at <= due.at:
            policy.resend(step, link)
        if link.leave_at is not None and link.leave_at <= due.at:
            policy.give_notice(step, link)


def on_announced_late(step: Step) -> None:
    """The recovery's deadline runs from when the agent could hear of it."""
    record = step.record
    step.assess()
    if record.state is State.RECOVERING and record.degraded_at:
        recovery.restart_clock(step)
        reason = "an outage delayed the announcement, so the deadline is extended"
        recovery.announce_loss(step, record.link, "degraded", reason)


def on_leap(step: Step, by_s: float) -> None:
    """Each deadline keeps the time that it had left. A booking stays where it is in the calendar."""
    record = step.record
    if record.created_at > step.now - by_s + MAX_CLOCK_SKEW_S:
        return  # It is from before the clock fell behind, so its times are right again.
    record.valid_until += by_s
    for name in ("deadline", "paused_until", "degraded_at", "starved_at"):
        if at := getattr(record, name):
            setattr(record, name, at + by_s)
    if record.proposal and record.proposal.deadline:
        record.proposal = replace(record.proposal, deadline=record.proposal.deadline + by_s)
    if record.window:
        # The Network Agent passes over a place in its queue whose window seems to have closed.
        record.window = replace(record.window, closes=record.window.closes + by_s)
        step.owe()
    if record.state is not State.PENDING:
        step.tell(EventType.ENFORCEMENT, reason=f"the clock was set forward by {by_s:.0f} s, and so were its deadlines")


def pull_back_timers(step: Step) -> None:
    """What a clock that was ahead has put off is not waited for. Deadlines stay, as this clock may be the wrong one."""
    record, latest = step.record, step.now + MAX_CLOCK_SKEW_S
    if record.changed_at <= latest:
        return
    record.changed_at, record.heard_at = step.now, min(record.heard_at, step.now)
    record.look_at = record.look_at and step.now
    if record.window and latest < record.window.opens <= record.created_at:
        record.window = replace(record.window, opens=step.now)  # Or all who come later would be ahead in the queue.
    for link in record.links.values():
        link.leave_at = link.leave_at and step.now
        if link.policy and link.policy.resend_at:
            link.policy = replace(link.policy, resend_at=step.now, not_after=0)


def _check_deadline(step: Step, due: Due) -> None:
    record = step.record
    if record.deadline is None or record.deadline > due.at or (record.started and not record.degraded_at):
        return
    trouble = step.trouble(record.wanted) if record.started else None
    lacks_room = trouble is not None and trouble.is_now
    if record.started and not (lacks_room or record.awaiting or record.reprieve_s):
        since = (record.starved_at if record.terms.is_auto else record.degraded_at) or step.now
        record.reprieve_s = step.now + min(_REPRIEVE_S, step.recovery_timeout_s) - since - step.recovery_timeout_s
    elif trouble and lacks_room and record.terms.is_auto:
        step.end(EventType.RECOVER_FAIL, f"no declared profile fits: {trouble.reason}", Code.TIMEOUT)
    else:
        step.end(EventType.TIMEOUT, _missed(step), Code.TIMEOUT)


def _check_proposal(step: Step, due: Due) -> None:
    """A change that nothing forced must not end the commitment."""
    record = step.record
    if record.proposal and record.proposal.deadline is not None and record.proposal.deadline <= due.at:
        verb, silent = "adapt" if record.started else "amend", step.network(*_silent(step))
        message = f"{verb}: {silent} did not answer in time, and the old plan goes on; send a new {verb} later"
        recovery.withdraw(step, Refusal(Code.NETWORK_REFUSED, message))


def _check_life(step: Step, due: Due) -> None:
    record = step.record
    if record.silent_at is not None and record.silent_at <= due.at:
        listening_since = step.now if step.now > record.silent_at + _HELD_UP_S else due.listening_since
        if listening_since > record.heard_at:
            record.heard_at, record.is_missed = listening_since, False
        elif not record.is_missed:
            record.heard_at, record.is_missed = record.heard_at + step.now + _CONFIRM_S - record.silent_at, True
    for at, reason in (
        (record.silent_at, "its agent was not heard from within its heartbeat_s"),
        (record.paused_until, "it was paused for longer than max_pause_s"),
        (record.expires_at, "it ran past its valid_until"),
    ):
        if at is not None and at <= due.at:
            step.end(EventType.TIMEOUT, reason, Code.TIMEOUT)
            return


def _missed(step: Step) -> str:
    record = step.record
    for link in record.needed:
        if link.in_flight and link.policy and link.policy.obstacle:
            return f"{step.network(link)} stayed unavailable: {link.policy.obstacle}"
    if record.window and record.window.queued_in:
        return f"{step.network(*record.needed)} had no room for it within its start_within_s"
    if record.state is State.PENDING:
        return f"{step.network(*_silent(step))} did not answer the reservation in time"
    if record.state is State.COMMITTED:
        return "it was not started in time"
    return (
        f"{step.network(record.link)} did not answer in time" if record.terms.is_auto else "it was not adapted in time"
    )


def _silent(step: Step) -> list[Link]:
    return [link for link in step.record.needed if link.in_flight]
