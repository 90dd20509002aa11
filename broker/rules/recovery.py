"""The moves of a recovery: announcing a change, proposing another plan, and how a proposal ends."""

from typing import Any

from msgspec import Raw

from broker.model.link import Link
from broker.model.plan import ByPhase, Plan
from broker.model.record import Proposal
from broker.rules.step import Step
from capbroker_schemas.commitment import EventType, State
from capbroker_schemas.fields import moment
from capbroker_schemas.refusal import Refusal


def announce_loss(step: Step, link: Link, kind: str, reason: str) -> None:
    """The plan does not hold. `auto` stays active for trouble ahead, and one that has not started stays as it is."""
    record = step.record
    record.held = True
    step.assess()
    if record.degraded_at or not record.terms.is_auto:
        step.follow(EventType.CAP_CHANGE)
    announce_news(step, link, kind, reason)


def announce_news(step: Step, link: Link | None, kind: str, reason: str) -> None:
    """Record and announce a change, with the options as they now are."""
    record = step.record
    step.assess()
    # A phase that has all of its profiles back is affected too, this once.
    restored = {phase.name: list(phase.modes) for phase in record.plan.phases if phase.name in record.options}
    record.options = options(step)
    deadline: dict[str, Any] = {"deadline": moment(record.deadline)} if record.deadline else {}
    step.tell(EventType.CAP_CHANGE, link, kind=kind, reason=reason, options=restored | record.options, **deadline)


def options(step: Step) -> ByPhase:
    plan = step.record.plan
    found = step.judge(plan).options
    if step.record.terms.elastic:  # Its later phases are on their lowest mode, and that is no news.
        later = plan.phases[step.record.started :]
        plain = {phase.name for phase in later if phase.lowest in found.get(phase.name, ())}
        return {name: usable for name, usable in found.items() if name not in plain}
    return found


def propose(
    step: Step,
    plan: Plan,
    trajectory: Raw | None = None,
    *,
    is_agreed: bool,
    chosen: dict[str, str] | None = None,
    is_forced: bool = False,
) -> None:
    record = step.record
    unaffected = [
        domain
        for domain, link in record.links.items()
        if domain not in (plan.domain, record.wanted.domain)
        and link.in_step
        and plan.spans_in(domain) == record.wanted.spans_in(domain)
    ]
    was_in_step = record.link.in_step and record.proposal is None
    deadline = None if is_forced else step.now + step.recovery_timeout_s
    record.proposal = Proposal(plan, trajectory or record.trajectory, was_in_step, is_agreed, deadline, chosen or {})
    step.update_validity()
    step.move(EventType.ADAPT, spare=unaffected, choices=plan.choices)


def withdraw(step: Step, refusal: Refusal, *, untouched: Link | None = None) -> None:
    """Give up the proposal. Each domain is owed the old plan again, unless it is known to hold that still."""
    record = step.record
    assert record.proposal is not None
    was_in_step, record.proposal = record.proposal.was_in_step, None
    step.owe()
    if untouched and was_in_step and record.needs(untouched):
        untouched.owed = False
    step.resolve(refusal)
    if record.started and not must_recover(step):
        step.update_validity()
        step.move(EventType.ADAPT_FAIL, reason=refusal.message)


def must_recover(step: Step) -> bool:
    """Whether the agreed plan has trouble that keeps the commitment from being active."""
    record = step.record
    return record.degraded_at is not None or (
        (trouble := step.trouble(record.plan)) is not None and (trouble.is_now or not record.terms.is_auto)
    )


def complete(step: Step) -> None:
    """The network has accepted what is wanted."""
    record = step.record
    if record.is_amending_several:
        step.owe()  # Each domain still keeps the room of the old booking.
    if proposal := record.proposal:
        if proposal.trajectory != record.trajectory:
            record.chosen, record.options = {}, {}
        if proposal.chosen:
            record.chosen = (record.plan.choices if record.chosen is None else record.chosen) | proposal.chosen
        record.plan, record.trajectory, record.proposal = proposal.plan, proposal.trajectory, None
        step.update_validity()
    step.resolve()
    if record.started:
        record.held = record.terms.is_auto and step.trouble(record.plan) is not None
        step.move(EventType.RECOVER_ACK)
    else:
        record.held, record.deadline = False, max(record.plan.start, step.now) + step.settings.grace_s
        step.move(EventType.COMMIT_ACK if record.state is State.PENDING else EventType.AMEND)


def restart_clock(step: Step) -> None:
    """Let the recovery's time count from now."""
    record = step.record
    record.degraded_at = record.degraded_at and max(record.degraded_at, step.now)
    record.starved_at = record.starved_at and max(record.starved_at, step.now)
