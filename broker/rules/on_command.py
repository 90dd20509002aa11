"""What each verb of an Industrial Agent does. A refusal is raised, and discards the step."""

from datetime import datetime

from msgspec import Raw
from msgspec.structs import astuple

from broker.model.inputs import Command, Submission
from broker.model.plan import PhaseModes, Plan
from broker.model.record import Asked, Proposal, Record, Window
from broker.rules import adapting, advice, permissions, queueing, recovery, rulings
from broker.rules.fit import Fit, Trouble
from broker.rules.reconcile import reconcile
from broker.rules.step import Components, Step
from capbroker_schemas.commands import Abort, Adaptation, Amendment, NextPhase, Verb
from capbroker_schemas.commitment import EventType
from capbroker_schemas.errors import Code
from capbroker_schemas.fields import clock_time
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.trajectory import Trajectory


def submit(command: Command, trajectory: Trajectory, components: Components, now: float) -> Step:
    permissions.require_allowed(command.commitment_id, trajectory, components.agents)
    within_s = trajectory.start_within_s or 0
    opens = _start_of(trajectory.start_at, now, max(components.settings.grace_s, within_s))
    written, terms, phases = astuple(command.submission or Submission.of(trajectory))
    plan = Plan.of(phases, max(opens, now), lowest=trajectory.elastic)
    record = Record(command.commitment_id, command.asked.fingerprint, command.trace_id, written, terms, plan, now)
    record.awaiting, record.deadline, record.chosen = command.asked, now + components.settings.admission_timeout_s, {}
    step = Step(record, components, now, is_new=True)

    step.require_fresh(plan.phases)
    permissions.require_understood(step, trajectory)
    trouble = _admit_against(step, trajectory.envelope_id) if trajectory.envelope_id else None
    if (trouble := trouble or step.trouble(plan)) and not (within_s and _is_worth_queueing(step, plan)):
        raise advice.unsupportable(step, plan, trouble)
    step.record.warnings = advice.warnings(step, plan)
    step.update_validity()
    step.record.window = Window(plan.start, opens + within_s) if within_s else None
    step.move(EventType.SUBMIT)
    if within_s:
        queueing.attempt(step, plan.start)
    reconcile(step, is_command=True)
    return step


def _start_of(start_at: datetime | None, now: float, late_s: float) -> float:
    start = start_at.timestamp() if start_at else now
    if start + late_s < now:
        message = f"start_at: {clock_time(start)} is past; give a later time, or leave it out to start now"
        raise Refusal(Code.INVALID_REQUEST, message)
    return start


def _is_worth_queueing(step: Step, plan: Plan) -> bool:
    """It is no use to queue for a profile that the domain does not have, or for a time past its planning window."""
    return all(
        step.components.envelopes.has_heard_of(phase.domain, profile) and end <= step.fresh[phase.domain].horizon
        for phase, profile, _, end in plan.spans
    )


def _admit_against(step: Step, envelope_id: str) -> Trouble | None:
    """The envelope that a trajectory names may be that of any of its domains."""
    record, envelopes = step.record, step.components.envelopes
    link = next((link for link in record.links.values() if envelopes.knows(link.domain, envelope_id)), record.link)
    if envelope_id == link.envelope_id:
        return None
    link.envelope_id = envelope_id
    named = envelopes.require_named(link.domain, envelope_id, step.now)
    return Fit({link.domain: named}, record.terms.min_confidence, step.now).trouble(record.plan)


def carry_out(step: Step, command: Command) -> None:
    record, verb, body = step.record, command.asked.verb, command.body
    if verb is Verb.ALIVE:
        if record.state.ended:
            raise Refusal(Code.ALREADY_ENDED, f"alive: the commitment is {record.state}: {record.reason}")
        return
    step.check(EventType(verb))
    match body:
        case NextPhase():
            _phase(step, body.phase)
        case Adaptation():
            adapting.adapt(step, body, command.asked)
        case Amendment():
            _amend(step, body, command.asked)
        case Abort():
            step.end(EventType.ABORT, body.reason or "aborted by its agent")
        case _ if verb is Verb.DONE:
            step.end(EventType.DONE, "done")
        case _ if verb is Verb.START:
            _start(step)
        # A second `pause` or `resume` finds the workflow as it should be, and changes nothing.
        case _ if verb is Verb.PAUSE and not record.paused_until:
            _pause(step)
        case _ if verb is Verb.RESUME and record.paused_until:
            _resume(step)
    reconcile(step, starting=verb is Verb.START, is_command=True)


def _start(step: Step) -> None:
    record = step.record
    step.require_fresh(record.plan.phases[:1])
    if record.proposal:
        recovery.withdraw(step, Refusal(Code.SUPERSEDED, "amend: the workflow was started first"))
    # A change that was held is announced again if the plan still does not fit, now with the recovery's deadline.
    record.started, record.held, record.deadline = True, False, None
    _enter(step, record.plan.beginning_at(step.now), EventType.START)


def _phase(step: Step, name: str) -> None:
    record = step.record
    current, *later = record.plan.phases
    if not later or later[0].name != name:
        expected = f"the next is {later[0].name!r}" if later else "it is the last, so send done"
        raise Refusal(Code.ILLEGAL_TRANSITION, f"phase: {name!r} does not follow {current.name!r}; {expected}")
    step.require_fresh(later[:1])
    if record.proposal:
        recovery.withdraw(step, Refusal(Code.SUPERSEDED, f"adapt: the workflow went on to {name!r} first"))
    if record.paused_until:  # A workflow that goes on is no longer paused.
        record.paused_until = None
        recovery.restart_clock(step)
    record.stopped_at = None
    _enter(step, record.plan.next_phase(step.now), EventType.PHASE)


def _enter(step: Step, plan: Plan, event: EventType) -> None:
    record = step.record
    before, record.plan = record.plan, plan
    rulings.after_a_move(step, before)
    if record.options:
        record.options = {
            phase.name: record.options[phase.name] for phase in plan.phases if phase.name in record.options
        }
    if record.terms.elastic:
        allowed = plan.phases[0].down_from(record.ceiling(plan, 0))
        if usable := [each for each in step.fit(plan).usable_now(plan) if each in allowed]:
            record.plan = plan.choosing({plan.phases[0].name: usable[0]}, step.now)
    step.update_validity()
    step.move(event)
    if record.degraded_at:
        record.held = False  # So that it is announced for this phase.


def _pause(step: Step) -> None:
    step.record.paused_until = step.now + step.settings.max_pause_s
    step.move(EventType.PAUSE)
    if step.allots(link := step.record.link):
        link.owed = True  # So that the work which is left stays booked.


def _resume(step: Step) -> None:
    step.record.paused_until = None
    recovery.restart_clock(step)
    step.move(EventType.RESUME)


def _amend(step: Step, amendment: Amendment, asked: Asked) -> None:
    record = step.record
    trajectory = adapting.with_phases(step, amendment.phases)
    start = _start_of(amendment.start_at, step.now, step.settings.grace_s) if amendment.start_at else record.plan.start
    trajectory = trajectory.model_copy(update={"start_at": amendment.start_at or trajectory.start_at})
    plan = Plan.of(PhaseModes.all_of(trajectory), max(start, step.now), lowest=record.terms.elastic)
    step.require_fresh(plan.phases)
    permissions.require_understood(step, trajectory)
    if trouble := Fit(step.fresh, record.terms.min_confidence, step.now).trouble(plan):
        raise advice.unsupportable(step, plan, trouble)

    step.resolve(Refusal(Code.SUPERSEDED, "amend: a later amend overtook this one"))
    record.awaiting, record.warnings = asked, advice.warnings(step, plan)
    deadline, was_in_step = step.now + step.settings.admission_timeout_s, record.in_step and not record.proposal
    record.proposal = Proposal(plan, Raw(trajectory.encode()), was_in_step, deadline=deadline)
    step.owe()
