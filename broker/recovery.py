"""The moves of a recovery: announcing a change, proposing another plan, and how a proposal ends."""

from msgspec import Raw

from broker.plan import Plan
from broker.record import ByPhase, Proposal
from broker.step import Step
from schemas.commitment import EventType, State
from schemas.errors import Refusal
from schemas.fields import moment


def announce_loss(step: Step, kind: str, reason: str) -> None:
    """The plan does not hold. Before `start` this is only held; after it, the recovery's deadline begins to run."""
    record = step.record
    if record.started and (record.state is State.ACTIVE or not record.held):
        record.deadline = step.now + step.settings.recovery_timeout_s
    # Once the plan fits again it is applied anew, since nobody knows what the network did meanwhile.
    if record.started and not record.proposal:
        record.owed = True
    record.held = True
    step.move(EventType.CAP_CHANGE, **_detail(step, kind, reason))


def announce_news(step: Step, kind: str, reason: str) -> None:
    """A change that the plan satisfies: it is recorded and announced, and moves nothing."""
    step.tell(EventType.CAP_CHANGE, **_detail(step, kind, reason))


def options(step: Step) -> ByPhase:
    return step.fit().options(step.current(step.record.plan))


def gains(step: Step, now_usable: ByPhase) -> bool:
    """Whether some phase has got back a profile that the last announcement left out."""
    announced = step.record.options
    return any(
        set(now_usable.get(phase.name, phase.modes)) - set(announced[phase.name])
        for phase in step.record.plan.phases
        if phase.name in announced
    )


def propose(step: Step, plan: Plan, trajectory: Raw | None = None) -> None:
    record = step.record
    if record.state is State.ACTIVE:
        record.deadline = step.now + step.settings.recovery_timeout_s
    record.proposal = Proposal(
        plan, trajectory or record.trajectory, was_in_step=record.in_step and record.proposal is None
    )
    step.update_validity()
    step.move(EventType.ADAPT, choices=plan.choices)


def withdraw(step: Step, refusal: Refusal, *, never_applied: bool = False) -> None:
    """Give up the proposal. Unless the network is known to hold the old plan still, it is owed that plan again."""
    record = step.record
    assert record.proposal is not None
    record.owed = not (never_applied and record.proposal.was_in_step)
    record.proposal = None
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


def _detail(step: Step, kind: str, reason: str) -> dict[str, object]:
    record = step.record
    # A phase that has all of its profiles back is affected too, this once.
    restored = {phase.name: list(phase.modes) for phase in record.plan.phases if phase.name in record.options}
    record.options = options(step)
    deadline = {"deadline": moment(record.deadline)} if record.deadline else {}
    return {"kind": kind, "reason": reason, "options": restored | record.options, **deadline}
