"""Runs after every input, and does whatever the record and the envelope now call for.

It looks at what is true, not at what just happened. So a change that came too early, twice or during an outage
needs no path of its own, and running it again is harmless.
"""

from broker.model.plan import ByPhase
from broker.rules import policy, queueing, recovery
from broker.rules.fit import LEAD_S
from broker.rules.step import Step
from capbroker_schemas.commitment import State
from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal

# A Network Agent that has refused every mode may never say that it has room again, so it is asked this often.
_RETRY_S = 2.0


def reconcile(step: Step, *, starting: bool = False, is_command: bool = False) -> None:
    """After a command of the agent, good news waits for the network's answer to it."""
    record = step.record
    if record.window:
        queueing.review(step)
    elif not record.state.ended:
        _review(step, is_command)
        step.show_changes()
    policy.send_what_is_owed(step, activating=starting and not record.proposal)


def _review(step: Step, is_command: bool) -> None:
    record = step.record
    is_plain = record.plan.is_best and not (record.held or record.options or record.proposal or record.link.cut_before)
    if is_plain and record.state is not State.RECOVERING and not step.trouble(record.plan):
        record.look_at, record.may_upgrade = None, False
        return  # As nearly always.
    record.may_upgrade = any(link.domain not in step.fresh for link in record.needed)
    _retry_refusals(step)
    if record.proposal and (trouble := step.trouble(record.proposal.plan)) and trouble.is_now:
        recovery.withdraw(step, Refusal(Code.SUPERSEDED, f"adapt: a capability change overtook it: {trouble.reason}"))
    if _is_accepted(step):
        recovery.complete(step)
    _announce(step, is_command)
    if record.started and record.terms.is_auto:
        _adapt_by_itself(step, is_command)
    link = record.link
    if record.started and not record.proposal:
        trouble = step.trouble(record.plan)
        # Once the plan fits again it is applied anew, since nobody knows what the network did meanwhile.
        if (trouble and trouble.is_now and not link.in_flight) or (link.cut_before and not trouble):
            link.owed, link.cut_before = True, None
    record.look_at = _next_look(step)


def _is_accepted(step: Step) -> bool:
    """Whether a recovery or an amendment has got all the answers that it waits for."""
    record = step.record
    if record.state is not State.RECOVERING and not (record.state is State.COMMITTED and record.proposal):
        return False
    if not step.is_fresh(record.wanted) or any(policy.holds_up(record, link) for link in record.needed):
        return False
    if record.proposal:
        return True
    step.assess()
    return not recovery.must_recover(step)


def _announce(step: Step, is_command: bool) -> None:
    record = step.record
    trouble = step.trouble(record.plan)
    if not (trouble or record.options or record.held or not record.plan.is_best):
        return
    if record.proposal and not (trouble and not record.held):
        return  # Its answer comes first.
    options = recovery.options(step)
    gained = _gain(step, record.options, options)
    has_less = _gain(step, options, record.options) is not None
    is_unmoved = record.state is State.ACTIVE and recovery.must_recover(step)
    if trouble and (not record.held or has_less or is_unmoved):
        recovery.announce_loss(step, record.links[trouble.phase.domain], "degraded", trouble.reason)
        return
    if gained and (is_command or not step.is_fresh(record.plan) or (record.link.in_flight and not step.good_news)):
        return
    if not trouble and record.state is not State.RECOVERING:
        record.held = False
    if gained:
        link, reason = step.good_news or (record.links[gained], "the network can carry more")
        record.chosen = {}  # The agent's own choice stands until the next good news.
        recovery.announce_news(step, link, "restored", reason)
    record.options = options


def _gain(step: Step, before: ByPhase, after: ByPhase) -> str | None:
    """The domain of the first phase that can use a profile which it could not before."""
    for phase in step.record.plan.phases:
        if phase.name in before and set(after.get(phase.name, phase.modes)) - set(before[phase.name]):
            return phase.domain
    return None


def _adapt_by_itself(step: Step, is_command: bool) -> None:
    record, plan = step.record, step.record.plan
    if record.proposal or not step.is_fresh(plan):
        return
    judged = step.judge(plan)
    fit, current = judged.fit, judged.plan
    troubled = {each.phase.name: each for each in fit.troubles(current)} if judged.trouble else {}
    here = troubled.get(plan.phases[0].name)
    if here and here.is_now and not step.usable_now():
        return  # It waits, and what comes later is settled once it goes on.
    may_rise = not (is_command or record.link.in_flight)

    def ceiling(index: int) -> str:
        phase = plan.phases[index]
        is_stuck = phase.name in troubled and (index or troubled[phase.name].is_now)
        is_free = is_stuck or (may_rise and phase.domain in step.fresh)
        return record.ceiling(plan, index) if is_free else plan.profiles[index]

    if (choices := fit.best(current, ceiling)) != plan.choices:
        better = plan.choosing(choices, step.phase_time)
        is_forced = any(better.choices[name] != plan.choices[name] for name in troubled)
        recovery.propose(step, better, is_agreed=True, is_forced=is_forced)


def _retry_at(step: Step) -> float | None:
    record, link = step.record, step.record.link
    if not (record.starved_at and link.refused and link.policy) or link.in_flight:
        return None
    return None if step.usable_now() else link.policy.issued_at + _RETRY_S


def _retry_refusals(step: Step) -> None:
    if (retry_at := _retry_at(step)) is not None and retry_at <= step.now:
        step.record.link.refused = {}
        step.record.options = recovery.options(step)  # Nobody has said that there is more.


def _next_look(step: Step) -> float | None:
    """An envelope says when a profile comes and goes, and no message marks that moment."""
    record, phase = step.record, step.record.plan.phases[0]
    times = [_retry_at(step)]
    if record.started and (record.options or record.held) and (capability := step.fresh.get(phase.domain)):
        for lead_s in (0,) if capability.allots else (0, LEAD_S):
            changes = (capability.next_change(profile, step.now + lead_s) for profile in phase.modes)
            times += (change - lead_s + 1e-3 for change in changes if change and change < capability.horizon)
    return min((each for each in times if each is not None and each > step.now), default=None)
