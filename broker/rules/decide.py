"""The Broker's rules as one pure function: a record and an input go in, and a decision comes out."""

from msgspec.structs import replace

from broker.model import wire
from broker.model.inputs import AnnouncedLate, ClockLeapt, Command, Drift, Due, FromNetwork, Input, Malformed
from broker.model.record import Failure, Record
from broker.model.wire import Verdict
from broker.rules import on_clock, on_command, on_network, policy
from broker.rules.admission_controller import Lookup, Remembered
from broker.rules.reconcile import reconcile
from broker.rules.step import Components, Decision, Step
from capbroker_schemas.errors import Code
from capbroker_schemas.network import Action, CapChange, PolicyCommand, Result
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.trajectory import Trajectory


def decide(
    record: Record | None, given: Input, components: Components, now: float, remembered: Remembered | None = None
) -> Decision:
    """`record` is not changed. `remembered` is the idempotency table's row for a command's `Request-Id`."""
    if isinstance(given, Malformed):
        return refuse(record, given.verb, given.request_id, given.refusal)
    if isinstance(given, Command):
        try:
            decision = _command(record, given, components, now, remembered)
        except Refusal as refusal:
            decision = refuse(record, given.asked.verb, given.asked.request_id, refusal)
        return _note_caller(decision, decision.record or record, now)
    if record is None or (isinstance(given, FromNetwork | Drift) and given.domain not in record.links):
        return _release_orphan(given, now) if isinstance(given, Drift) and given.kind == "orphan" else Decision()

    step = Step(record, components, now)
    on_clock.pull_back_timers(step)
    match given:
        case FromNetwork(message=Result() as result):
            on_network.on_result(step, step.record.links[given.domain], result)
        case Due():
            on_clock.on_due(step, given)
        case Drift() if given.kind != "orphan":
            on_network.on_drift(step, step.record.links[given.domain], given)
        case _ if record.state.ended:
            pass
        case FromNetwork(message=CapChange() as change):
            on_network.on_cap_change(step, step.record.links[given.domain], change)
        case AnnouncedLate():
            on_clock.on_announced_late(step)
        case ClockLeapt():
            on_clock.on_leap(step, given.by_s)
    reconcile(step)
    return step.finish()


def refuse(record: Record | None, verb: str, request_id: str | None, refusal: Refusal) -> Decision:
    verdict = wire.verdict(record, Failure.of(refusal))
    return Decision(verdict=verdict, events=[wire.rejection(verb, request_id, verdict)])


def unknown_commitment(commitment_id: str) -> Refusal:
    message = f"there is no commitment {commitment_id}; check the agent and the key, or submit it first"
    return Refusal(Code.UNKNOWN_COMMITMENT, message)


def _command(
    record: Record | None, command: Command, components: Components, now: float, remembered: Remembered | None
) -> Decision:
    asked = command.asked
    found = components.admission.look_up(asked, record, remembered)
    if found is Lookup.UNDECIDED:
        return Decision(is_repeat=True)
    if isinstance(found, Verdict):
        events = [] if found.ok else [wire.rejection(asked.verb, asked.request_id, found)]
        return Decision(verdict=found, events=events, is_repeat=True)

    if isinstance(command.body, Trajectory):
        return on_command.submit(command, command.body, components, now).finish()
    if record is None:
        raise unknown_commitment(command.commitment_id)
    step = Step(record, components, now)
    on_command.carry_out(step, command)
    decision = step.finish()
    if step.record.awaiting is not asked:
        shown = decision.events[-1].commitment if decision.events else wire.commitment(step.record)
        decision.verdict = Verdict(ok=True, duplicate=False, commitment=shown)
    return decision


def _note_caller(decision: Decision, record: Record | None, now: float) -> Decision:
    """Any command is a sign of life, also a repeat or one that is refused."""
    if record and record.window:
        decision.patience_s = max(0, record.window.closes - now)
    if record and record.silent_at and not record.state.ended:
        decision.record = replace(record, heard_at=now, is_missed=False)
    return decision


def _release_orphan(drift: Drift, now: float) -> Decision:
    revision = policy.next_revision(drift.network_revision, now)
    release = PolicyCommand(commitment_id=drift.commitment_id, policy_revision=revision, action=Action.RELEASE)
    return Decision(policies=[(drift.domain, release.encode())])
