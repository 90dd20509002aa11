"""Which profiles a Network Agent's refusal or report rules out, and which its good news rules back in."""

from broker.model.link import Link
from broker.model.plan import ByPhase, PhaseModes, Plan, merged
from broker.model.record import Record
from broker.rules.step import Step
from capbroker_schemas.network import CapChange, Supportable
from capbroker_schemas.trajectory import ruled_out


def refused_plan(link: Link, plan: Plan, supportable: Supportable | None, suspect: int | None = None) -> None:
    """Always blames some choice of the refused plan, so that no recovery goes in circles."""
    blamed = _unsupported(link, plan, supportable or {})
    if not any(profile in blamed.get(name, ()) for name, profile in plan.choices.items()):
        blamed = merged(blamed, _choice(plan, (plan.first_in(link.domain) or 0) if suspect is None else suspect))
    link.refused = merged(link.refused, blamed)


def refused_proposal(step: Step, link: Link, proposed: Plan, supportable: Supportable | None) -> None:
    agreed, earlier = step.record.plan, link.refused
    if proposed.phases != agreed.phases:
        return  # The refusal of other phases says nothing about the declared ones.
    changed = [index for index, profile in enumerate(proposed.profiles) if profile != agreed.profiles[index]]
    here = [index for index in changed if proposed.phases[index].domain == link.domain]
    # A mode of another length in another domain has moved this domain's phases.
    shifting = [
        index
        for index in changed
        if index not in here
        and (modes := proposed.phases[index].modes)[proposed.profiles[index]] != modes[agreed.profiles[index]]
    ]
    if step.record.held:
        refused_plan(link, proposed, supportable, here[0] if here else None)
        # With no room at the new time, a mode that keeps the old time is still worth a try.
        if shifting and not step.best_plan():
            link.refused = merged(earlier, _choice(proposed, shifting[0]))
    elif suspects := here or shifting or changed:
        # Asking for more must not cost what the commitment has.
        link.refused = merged(earlier, _choice(proposed, suspects[0]))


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
