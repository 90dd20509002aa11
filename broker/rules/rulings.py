"""What each Network Agent has ruled out for a commitment, and when that ceases to hold.

One that sends a standing says it all each time. For any other, the Broker adds up its refusals and reports.
"""

from broker.model.link import Link, Risk
from broker.model.plan import ByPhase, PhaseModes, Plan, merged
from broker.model.record import Record
from broker.rules.step import Step
from capbroker_schemas.network import CapChange, Standing, Supportable
from capbroker_schemas.trajectory import ruled_out

# A phase that has moved by less than this is at the same time.
_SAME_TIME_S = 1.0


def take_standing(record: Record, link: Link, standing: Standing) -> bool:
    """False for one that a newer has overtaken."""
    if standing.serial <= link.serial and standing.serial:
        return False
    link.serial, link.barred, link.refused = standing.serial, {}, {}
    for plan in (record.plan, record.wanted) if standing.supportable else ():
        link.barred = link.barred | _unsupported(link, plan, standing.supportable)
    if link.barred and record.started and standing.running != (current := record.plan.phases[0].name):
        # It has yet to hear that this phase runs, so its limit is only a forecast, and must not hold back the command.
        link.barred = {name: profiles for name, profiles in link.barred.items() if name != current}
    risk = standing.at_risk
    link.risk = Risk(risk.phase, risk.from_.timestamp(), risk.reason[:1024], risk.options) if risk else None
    link.drop_at = standing.drop_at.timestamp() if standing.drop_at else None
    return True


def after_a_move(step: Step, before: Plan) -> None:
    """A ruling is for a time. Call this once a phase has been entered, with the plan as it was."""
    record = step.record
    for link in record.links.values():
        if not (link.barred or link.refused or link.risk):
            continue
        was = {phase.name: (start, end) for phase, _, start, end in before.spans}
        kept = set()
        for phase, _, start, end in record.plan.spans_in(link.domain):
            old_start, old_end = was[phase.name]
            leaves_nothing = set(phase.modes) <= set(record.excluded(record.plan).get(phase.name, ()))
            if abs(start - old_start) < _SAME_TIME_S or (start < old_end and old_start < end and not leaves_nothing):
                kept.add(phase.name)
        link.risk = link.risk if link.risk and link.risk.phase in kept else None
        if step.allots(link):
            kept.discard(record.plan.phases[0].name)  # That was a forecast, and now the allotment decides.
        link.barred = {name: profiles for name, profiles in link.barred.items() if name in kept}
        link.refused = {name: profiles for name, profiles in link.refused.items() if name in kept}


def refused_plan(step: Step, link: Link, supportable: Supportable | None) -> str | None:
    """Always rules out some choice of the wanted plan, so that no recovery goes in circles.

    Returns the first phase that is ruled out, if a shorter schedule can do without it.
    """
    record, plan = step.record, step.record.wanted
    link.refused = merged(link.refused, _unsupported(link, plan, supportable or {}))
    troubles = [each for each in step.fit(plan).troubles(step.current(plan)) if each.phase.domain == link.domain]
    first = plan.first_in(link.domain) or 0
    is_running = record.runs_in(link)
    if is_running and troubles and troubles[0].phase is not plan.phases[0] and not link.cut_before:
        return troubles[0].phase.name
    excluded = record.excluded(plan)
    blamed = plan.spans[:1] if is_running else plan.spans_in(link.domain)
    if not any(profile in excluded.get(phase.name, ()) for phase, profile, _, _ in blamed):
        link.refused = merged(link.refused, _choice(plan, first))
    return None


def refused_proposal(record: Record, link: Link, proposed: Plan, supportable: Supportable | None) -> None:
    """Asking for another mode must not cost what the commitment has, so only a changed choice is ruled out."""
    agreed = record.plan
    if proposed.phases != agreed.phases:
        return  # The refusal of other phases says nothing about the declared ones.
    unsupported = merged(_unsupported(link, proposed, supportable or {}), link.barred)
    changed = [index for index, profile in enumerate(proposed.profiles) if profile != agreed.profiles[index]]
    here = [index for index in changed if proposed.phases[index].domain == link.domain]
    named = [index for index in here if proposed.profiles[index] in unsupported.get(proposed.phases[index].name, ())]
    for index in named or here[:1] or changed[:1]:
        link.refused = merged(link.refused, _choice(proposed, index))


def reported(record: Record, link: Link, change: CapChange) -> PhaseModes | None:
    """Bar what a `degraded` or `lost` rules out. Returns the phase of the command that it concerns, unless over."""
    revision = change.policy_revision
    issued = next((each for each in reversed(link.issued) if revision is None or each.revision <= revision), None)
    phases = [each for each in record.wanted.phases + record.plan.phases if each.domain == link.domain]
    if link.domain != record.wanted.domain:
        phases = [each for each in phases if issued and each.name == issued.phase]
    if change.supportable:
        unsupported = (_unsupported(link, plan, change.supportable) for plan in (record.plan, record.wanted))
        link.barred = link.barred | merged(*unsupported)
    elif issued and phases:
        link.barred = merged(link.barred, {phases[0].name: ruled_out(phases[0].modes, issued.profile, change.profile)})
    return phases[0] if phases else None


def lift(record: Record, link: Link, supportable: Supportable | None) -> None:
    if not supportable:
        link.barred, link.refused = {}, {}
        return
    unsupported = _unsupported(link, record.plan, supportable)
    excluded = merged(link.barred, link.refused)
    for plan in (record.plan, record.wanted):
        for name, profile in plan.choices.items():
            # Good news takes away nothing that is in use.
            if profile in unsupported.get(name, ()) and profile not in excluded.get(name, ()):
                unsupported[name].remove(profile)
    link.barred = link.barred | unsupported
    # It cannot name a phase elsewhere, which was blamed for shifting its own.
    lifted = {*supportable, *(phase.name for phase in record.plan.phases if phase.domain != link.domain)}
    link.refused = {name: profiles for name, profiles in link.refused.items() if name not in lifted}


def _choice(plan: Plan, index: int) -> ByPhase:
    return {plan.phases[index].name: [plan.profiles[index]]}


def _unsupported(link: Link, plan: Plan, supportable: Supportable) -> ByPhase:
    """A Network Agent has a say on its own domain's phases only."""
    return {
        phase.name: [profile for profile in phase.modes if profile not in supportable[phase.name]]
        for phase in plan.phases
        if phase.name in supportable and phase.domain == link.domain
    }
