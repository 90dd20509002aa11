"""What each verb of an Industrial Agent does. A refusal is raised, and discards the step."""

from msgspec import Raw

from broker.model.inputs import Command
from broker.model.plan import PhaseModes, Plan
from broker.model.record import Asked, Record, Terms
from broker.rules import recovery
from broker.rules.fit import Fit, Objection
from broker.rules.reconcile import reconcile
from broker.rules.step import Components, Step
from capbroker_schemas.commands import Abort, Adaptation, NextPhase, Verb
from capbroker_schemas.commitment import EventType
from capbroker_schemas.errors import Code
from capbroker_schemas.fields import clock_time
from capbroker_schemas.limits import MAX_BODY_BYTES, MAX_PHASES
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.trajectory import Phase, Trajectory


def submit(command: Command, trajectory: Trajectory, components: Components, now: float) -> Step:
    start = trajectory.start_at.timestamp() if trajectory.start_at else now
    if start + components.settings.grace_s < now:
        message = f"start_at: {clock_time(start)} is past; give a later time, or leave it out to start now"
        raise Refusal(Code.INVALID_REQUEST, message)
    plan = Plan.of(PhaseModes.all_of(trajectory), max(start, now))
    written, terms = Raw(trajectory.encode()), Terms.of(trajectory)
    record = Record(command.commitment_id, command.asked.fingerprint, command.trace_id, written, terms, plan, now)
    record.awaiting, record.deadline = command.asked, now + components.settings.admission_timeout_s
    step = Step(record, components, now, is_new=True)

    step.require_fresh(plan)
    objection = _admit_against(step, trajectory.envelope_id) if trajectory.envelope_id else None
    if objection := objection or step.objection(plan):
        raise Refusal(Code.NOT_SUPPORTABLE, f"{objection.reason}; choose another profile or time")
    step.update_validity()
    step.move(EventType.SUBMIT)
    reconcile(step)
    return step


def _admit_against(step: Step, envelope_id: str) -> Objection | None:
    """The envelope that a trajectory names may be that of any of its domains."""
    record, envelopes = step.record, step.components.envelopes
    link = next((link for link in record.links.values() if envelopes.knows(link.domain, envelope_id)), record.link)
    if envelope_id == link.envelope_id:
        return None
    link.envelope_id = envelope_id
    named = envelopes.require_named(link.domain, envelope_id, step.now)
    return Fit({link.domain: named}, {}, record.terms.min_confidence, step.now).objection(record.plan)


def carry_out(step: Step, command: Command) -> None:
    verb, body = command.asked.verb, command.body
    step.check(EventType(verb))
    match body:
        case NextPhase():
            _phase(step, body.phase)
        case Adaptation():
            _adapt(step, body, command.asked)
        case Abort():
            step.end(EventType.ABORT, body.reason or "aborted by its agent")
        case _ if verb is Verb.DONE:
            step.end(EventType.DONE, "done")
        case _:
            _start(step)
    reconcile(step, starting=verb is Verb.START)


def _start(step: Step) -> None:
    record = step.record
    step.require_fresh(record.plan)
    record.plan = record.plan.beginning_at(step.now)
    # A change that was held is announced again if the plan still does not fit, now with the recovery's deadline.
    record.started, record.held, record.deadline = True, False, None
    step.update_validity()
    step.move(EventType.START)


def _phase(step: Step, name: str) -> None:
    record = step.record
    current, *later = record.plan.phases
    if not later or later[0].name != name:
        expected = f"the next is {later[0].name!r}" if later else "it is the last, so send done"
        raise Refusal(Code.ILLEGAL_TRANSITION, f"phase: {name!r} does not follow {current.name!r}; {expected}")
    plan = record.plan.next_phase(step.now)
    step.require_fresh(plan)
    if record.proposal:
        recovery.withdraw(step, Refusal(Code.SUPERSEDED, f"adapt: the workflow went on to {name!r} first"))
    record.plan = plan
    step.update_validity()
    step.move(EventType.PHASE)


def _adapt(step: Step, adaptation: Adaptation, asked: Asked) -> None:
    record = step.record
    plan, trajectory = step.current(record.plan), None
    if adaptation.phases:
        adapted, trajectory = _with_phases(record, adaptation.phases)
        plan = plan.replaced_by(PhaseModes.all_of(adapted)[-len(adaptation.phases) :], step.now)
    elif adaptation.choices:
        _check_choices(plan, adaptation.choices)
        plan = plan.choosing(adaptation.choices, step.now)
    step.require_fresh(plan)
    if objection := step.fit(plan, retrying=True).objection(plan):
        options = "; ".join(f"{name}: {', '.join(usable) or 'none'}" for name, usable in recovery.options(step).items())
        advice = f"choose from the options ({options[:2000]})" if options else "choose another profile or duration"
        raise Refusal(Code.NOT_SUPPORTABLE, f"{objection.reason}; {advice}")

    step.resolve(Refusal(Code.SUPERSEDED, "adapt: a later adapt overtook this one"))
    record.awaiting = asked
    record.may_upgrade = False  # The agent's own choice stands until the next good news.
    choices = plan.choices
    for link in record.links.values():
        link.refused = {name: [each for each in bad if each != choices.get(name)] for name, bad in link.refused.items()}
    recovery.propose(step, plan, trajectory)


def _check_choices(plan: Plan, choices: dict[str, str]) -> None:
    modes = {phase.name: phase.modes for phase in plan.phases}
    for name, profile in choices.items():
        if name not in modes:
            message = f"choices.{name}: is not the current or a later phase; those are {', '.join(modes)[:500]}"
            raise Refusal(Code.INVALID_REQUEST, message)
        if profile not in modes[name]:
            message = f"choices.{name}: {profile!r} was not declared; choose from {', '.join(modes[name])}"
            raise Refusal(Code.INVALID_REQUEST, message)


def _with_phases(record: Record, phases: tuple[Phase, ...]) -> tuple[Trajectory, Raw]:
    """The trajectory with these in place of its current and later phases, and its JSON."""
    trajectory = Trajectory.model_validate_json(bytes(record.trajectory))
    finished = trajectory.phases[: -len(record.plan.phases)]
    if reused := {phase.name for phase in finished} & {phase.name for phase in phases}:
        message = f"phases: {min(reused)!r} is the name of a finished phase; send only the current and later ones"
        raise Refusal(Code.INVALID_REQUEST, message)
    trajectory = trajectory.model_copy(update={"phases": finished + phases})
    written = trajectory.encode()
    if len(finished + phases) > MAX_PHASES or len(written) > MAX_BODY_BYTES:
        message = f"phases: with the finished ones they pass {MAX_PHASES} phases or 256 KiB; submit a new trajectory"
        raise Refusal(Code.TOO_LARGE, message)
    return trajectory, Raw(written)
