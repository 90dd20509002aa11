"""An agent's `adapt`: from its choices and new phases to the plan that is proposed."""

from msgspec import Raw

from broker.model.plan import PhaseModes, Plan
from broker.model.record import Asked
from broker.rules import advice, permissions, recovery
from broker.rules.fit import Fit, Trouble
from broker.rules.step import Step
from capbroker_schemas.commands import Adaptation
from capbroker_schemas.errors import Code
from capbroker_schemas.flow import Device
from capbroker_schemas.limits import MAX_BODY_BYTES, MAX_PHASES
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.trajectory import Phase, Trajectory


def adapt(step: Step, adaptation: Adaptation, asked: Asked) -> None:
    record, choices = step.record, adaptation.choices or {}
    plan, written = record.plan.as_of(step.phase_time, started=True), None
    if adaptation.phases:
        trajectory = with_phases(step, adaptation.phases)
        phases, written = PhaseModes.all_of(trajectory)[-len(adaptation.phases) :], Raw(trajectory.encode())
        plan = plan.replaced_by(phases, step.phase_time, lowest=record.terms.elastic)
        step.require_fresh(phase for phase in phases if phase not in record.plan.phases)
        permissions.require_understood(step, trajectory)
    _check_choices(plan, choices)
    if adaptation.phases and record.terms.is_auto:
        plan = _on_best_listed(step, plan)
    plan = plan.choosing(choices, step.phase_time)
    # A domain whose phases stay as they are, but for their times, need not be there to hear of it.
    step.require_fresh(
        each
        for each in plan.phases
        if each is plan.phases[0] or plan.choices_in(each.domain) != record.plan.choices_in(each.domain)
    )
    if trouble := _new_trouble(step, plan, choices):
        options = recovery.options(step)
        listed = "; ".join(f"{name}: {', '.join(usable) or 'none'}" for name, usable in options.items())
        hint = f"choose from the options ({listed[:2000]})" if listed else "choose another profile or duration"
        refusal = Refusal(Code.NOT_SUPPORTABLE, f"{trouble.reason}; {hint}")
        name = trouble.phase.name
        refusal.options = {name: step.fit(plan, retrying=True).options(step.current(plan)).get(name, [])}
        raise refusal

    step.resolve(Refusal(Code.SUPERSEDED, "adapt: a later adapt overtook this one"))
    record.awaiting, record.warnings = asked, advice.warnings(step, plan) if written else []
    for link in record.links.values():
        link.refused = {
            name: [each for each in bad if each != plan.choices.get(name)] for name, bad in link.refused.items()
        }
    # Giving way to trouble asks the network for nothing, even where the fallback takes longer.
    gives_way = (
        record.held
        and not written
        and all(profile in phase.down_from(record.plan.choices[phase.name]) for phase, profile, _, _ in plan.spans)
    )
    recovery.propose(step, plan, written, is_agreed=gives_way, chosen=choices)


def with_phases(step: Step, phases: tuple[Phase, ...] | None) -> Trajectory:
    """The trajectory with these, if any, in place of its current and later phases."""
    record = step.record
    old = Trajectory.model_validate_json(bytes(record.trajectory))
    if not phases:
        return old
    finished = old.phases[: -len(record.plan.phases)]
    if reused := {phase.name for phase in finished} & {phase.name for phase in phases}:
        message = f"phases: {min(reused)!r} is the name of a finished phase; send only the current and later ones"
        raise Refusal(Code.INVALID_REQUEST, message)
    trajectory = _keeping_devices(old, finished + phases)
    if len(trajectory.phases) > MAX_PHASES or len(trajectory.encode()) > MAX_BODY_BYTES:
        message = f"phases: with the finished ones they pass {MAX_PHASES} phases or 256 KiB; submit a new trajectory"
        raise Refusal(Code.TOO_LARGE, message)
    permissions.require_allowed(record.commitment_id, trajectory, step.components.agents)
    return trajectory


def _keeping_devices(old: Trajectory, phases: tuple[Phase, ...]) -> Trajectory:
    """A phase that keeps its name and its domain, and names no device, keeps the address that it has."""
    places = {phase.name: place for phase, place in zip(old.phases, old.places(), strict=True)}
    kept, devices, moved = [], dict[str, Device](), set()
    for phase in phases:
        domain = phase.domain or old.domain
        was_in, had = places.get(phase.name, (None, None))
        if phase.device and phase.device != had:
            moved.add(domain)  # The phases after it follow, as in any trajectory.
        elif was_in == domain and domain not in moved and had != devices.get(domain, old.device):
            phase = phase.model_copy(update={"device": had})
        devices[domain] = phase.device or devices.get(domain, old.device)
        kept.append(phase)
    return old.model_copy(update={"phases": tuple(kept)})


def _on_best_listed(step: Step, plan: Plan) -> Plan:
    """New phases take a mode that is listed for all of their time, and the running one at least one that is now."""
    for started in (False, True):
        fit = Fit(step.fresh, step.record.terms.min_confidence, step.now, started)
        plan = plan.choosing(fit.best(step.current(plan), plan.profiles.__getitem__), step.phase_time)
    if step.record.terms.elastic and (usable := step.fit(plan).usable_now(plan)):
        return plan.choosing({plan.phases[0].name: usable[0]}, step.phase_time)  # It runs on whichever it is lent.
    return plan


def _new_trouble(step: Step, plan: Plan, choices: dict[str, str]) -> Trouble | None:
    """Trouble ahead that the agreed plan has too is no reason to refuse a change to something else."""
    record = step.record
    known = {each.phase.name for each in step.fit(record.plan).troubles(step.current(record.plan))}
    for trouble in step.fit(plan, retrying=True).troubles(step.current(plan)):
        name = trouble.phase.name
        if trouble.is_now:
            return trouble
        if (
            record.degraded_at
            and plan.phases == record.plan.phases
            and (name not in choices or name == plan.phases[0].name)
        ):
            continue  # Trouble that has arrived is answered first.
        if name in choices or name not in known or plan.choices[name] != record.plan.choices[name]:
            return trouble
    return None


def _check_choices(plan: Plan, choices: dict[str, str]) -> None:
    modes = {phase.name: phase.modes for phase in plan.phases}
    for name, profile in choices.items():
        if name not in modes:
            message = f"choices.{name}: is not the current or a later phase; those are {', '.join(modes)[:500]}"
            raise Refusal(Code.INVALID_REQUEST, message)
        if profile not in modes[name]:
            message = f"choices.{name}: {profile!r} was not declared; choose from {', '.join(modes[name])}"
            raise Refusal(Code.INVALID_REQUEST, message)
