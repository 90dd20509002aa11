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
    """The plan does not hold. Before `start` this is only held; after it, the recovery's deadline begins to run."""
    record = step.record
    if record.started and (record.state is State.ACTIVE or not record.held):
        record.deadline = step.now + step.settings.recovery_timeout_s
    # Once the plan fits again it is applied anew, since nobody knows what the network did meanwhile.
    if record.started and not record.proposal:
        link.owed = True
    record.held = True
    step.move(EventType.CAP_CHANGE, link, **_detail(step, kind, reason))


def announce_news(step: Step, link: Link | None, kind: str, reason: str) -> None:
    """A change that the plan satisfies: it is recorded and announced, and moves nothing."""
    step.tell(EventType.CAP_CHANGE, link, **_detail(step, kind, reason))


def options(step: Step) -> ByPhase:
    return step.fit(step.record.plan).options(step.current(step.record.plan))


def gaining_domain(step: Step) -> str | None:
    """Where a phase has got back a profile that the last announcement left out."""
    announced, usable = step.record.options, options(step)
    for phase in step.record.plan.phases:
        if phase.name in announced and set(usable.get(phase.name, phase.modes)) - set(announced[phase.name]):
            return phase.domain
    return None


def propose(step: Step, plan: Plan, trajectory: Raw | None = None) -> None:
    record = step.record
    if record.state is State.ACTIVE:
        record.deadline = step.now + step.settings.recovery_timeout_s
    unaffected = [
        domain
        for domain, link in record.links.items()
        if domain not in (plan.domain, record.wanted.domain)
        and link.in_step
        and plan.spans_in(domain) == record.wanted.spans_in(domain)
    ]
    record.proposal = Proposal(
        plan, trajectory or record.trajectory, was_in_step=record.in_step and record.proposal is None
    )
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
    if not record.held and not step.objection(record.plan):
        record.deadline = None
        step.update_validity()
        step.move(EventType.ADAPT_FAIL, reason=refusal.message)


def complete(step: Step) -> None:
    """The network has accepted what is wanted, and it still fits."""
    record = step.record
    if proposal := record.proposal:
        record.plan, record.trajectory, record.proposal = proposal.plan, proposal.trajectory, None
        step.update_validity()
    record.held, record.deadline = False, None
    step.resolve()
    step.move(EventType.RECOVER_ACK)


def _detail(step: Step, kind: str, reason: str) -> dict[str, Any]:
    record = step.record
    # A phase that has all of its profiles back is affected too, this once.
    restored = {phase.name: list(phase.modes) for phase in record.plan.phases if phase.name in record.options}
    record.options = options(step)
    deadline = {"deadline": moment(record.deadline)} if record.deadline else {}
    return {"kind": kind, "reason": reason, "options": restored | record.options, **deadline}
