"""Runs after every input, and does whatever the record and the envelope now call for.

It looks at what is true, not at what just happened. So a change that came too early, twice or during an outage
needs no path of its own, and running it again is harmless.
"""

from broker.rules import policy, recovery
from broker.rules.fit import Objection
from broker.rules.step import Step
from capbroker_schemas.commitment import EventType, State
from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal


def reconcile(step: Step, *, starting: bool = False) -> None:
    if not step.record.state.ended:
        _review(step)
    policy.send_what_is_owed(step, activating=starting and step.record.state is not State.RECOVERING)


def _review(step: Step) -> None:
    record = step.record
    if record.proposal and (objection := step.objection(record.proposal.plan)):
        message = f"adapt: a capability change overtook it: {objection.reason}"
        recovery.withdraw(step, Refusal(Code.SUPERSEDED, message))

    objection = step.objection(record.wanted)
    if objection and not record.held:
        recovery.announce_loss(step, record.links[objection.domain], "degraded", objection.reason)
    if not step.is_fresh(record.wanted):
        return  # All else waits for the next envelope.

    if objection:
        _find_a_way(step, objection)
    elif record.held and not record.started:
        record.held = False
        if recovery.options(step) != record.options:
            recovery.announce_news(step, None, "restored", "the plan fits again")
    elif record.state is State.RECOVERING and record.in_step:
        recovery.complete(step)

    if record.may_upgrade and record.state is State.ACTIVE:
        best = step.best_plan(upgrade=True)
        if best and best.profiles != record.plan.profiles:
            recovery.propose(step, best)
        else:
            record.may_upgrade = False


def _find_a_way(step: Step, objection: Objection) -> None:
    record = step.record
    if record.state is State.RECOVERING and record.terms.is_auto:
        if best := step.best_plan():
            recovery.propose(step, best)
        else:
            step.end(EventType.RECOVER_FAIL, f"no declared profile fits: {objection.reason}")
    elif recovery.options(step) != record.options:
        recovery.announce_loss(step, record.links[objection.domain], "degraded", objection.reason)
