"""Runs after every input, and does whatever the record and the envelope now call for.

It looks at what is true, not at what just happened. So a change that came too early, twice or during an outage
needs no path of its own, and running it again is harmless.
"""

from broker import policy, recovery
from broker.step import Step
from schemas.commitment import EventType, State
from schemas.errors import Code, Refusal
from schemas.network import Action


def reconcile(step: Step, action: Action | None = None) -> None:
    record = step.record
    if not record.state.ended:
        _review(step)
    if record.owed and policy.may_send(step):
        policy.issue(step, action if record.state is not State.RECOVERING else None)


def _review(step: Step) -> None:
    record = step.record
    if record.proposal and (objection := step.objection(record.proposal.plan)):
        recovery.withdraw(step, Refusal(Code.SUPERSEDED, f"adapt: a capability change overtook it: {objection}"))

    objection = step.objection(record.wanted)
    if objection and not record.held:
        recovery.announce_loss(step, "degraded", objection)
    if step.fresh is None:
        return  # All else waits for the next envelope.

    if objection:
        _find_a_way(step, objection)
    elif record.held and not record.started:
        record.held = False
        if recovery.options(step) != record.options:
            recovery.announce_news(step, "restored", "the plan fits again")
    elif record.state is State.RECOVERING and record.in_step:
        recovery.complete(step)

    if record.state is State.ACTIVE and record.may_upgrade:
        plan = step.current(record.plan)
        best = step.fit().best(plan, upgrade=True)
        if best and best.profiles != plan.profiles:
            recovery.propose(step, best)
        else:
            record.may_upgrade = False


def _find_a_way(step: Step, objection: str) -> None:
    record = step.record
    if record.state is State.RECOVERING and record.terms.is_auto:
        if best := step.fit().best(step.current(record.plan), upgrade=False):
            recovery.propose(step, best)
        else:
            step.end(EventType.RECOVER_FAIL, f"no declared profile fits: {objection}")
    elif recovery.options(step) != record.options:
        recovery.announce_loss(step, "degraded", objection)
