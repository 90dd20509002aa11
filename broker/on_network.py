"""What the network's side does to a commitment: results, capability changes, envelopes and drift."""

from msgspec.structs import replace

from broker import policy, recovery
from broker.inputs import Drift
from broker.plan import Plan
from broker.record import ByPhase, Enforcement, Record
from broker.step import Step, merged
from schemas.commitment import EventType, State
from schemas.errors import Code, Refusal
from schemas.network import Action, CapChange, Result, Supportable
from schemas.trajectory import ruled_out


def on_result(step: Step, result: Result) -> None:
    record, sent = step.record, step.record.policy
    if sent is None or result.policy_revision != sent.revision or not record.in_flight:
        return  # Only the first answer to the newest command counts.
    if result.code == "unavailable" and not result.ok:
        if sent.obstacle is None:  # Said once. The resend is already set.
            record.policy = replace(sent, obstacle=result.reason or "it gave no reason")
            step.tell(EventType.ENFORCEMENT, reason=f"the network is unavailable: {record.policy.obstacle}")
        return
    if not result.ok and (result.code in ("expired", "superseded") or sent.action is Action.RELEASE):
        policy.renew(step, above=result.latest or 0)
        return
    record.policy = replace(sent, resend_at=None)
    if result.ok:
        _accepted(step, result, sent.action)
    else:
        _refused(step, result)


def _accepted(step: Step, result: Result, action: Action) -> None:
    record = step.record
    record.accepted_revision = result.policy_revision
    asked_for = record.issued[-1][1]
    if action in (Action.RESERVE, Action.RELEASE):
        record.holds, profile = "reserved" if action is Action.RESERVE else "released", None
    else:
        record.holds, profile = "applied", result.profile or asked_for
    record.enforcement = Enforcement(status=record.holds, profile=profile, confirmed=result.confirmed is not False)
    step.tell(EventType.ENFORCEMENT)

    if record.state is State.PENDING:
        record.owed, record.deadline = False, max(record.plan.start, step.now) + step.settings.grace_s
        step.resolve()
        step.move(EventType.COMMIT_ACK)
    elif profile not in (None, asked_for):
        # The network accepted, but at once fell back. That is a capability change like any other.
        reason = f"the network applied {profile!r} in place of {asked_for!r}"
        on_cap_change(step, CapChange(kind="degraded", reason=reason, profile=profile))


def _refused(step: Step, result: Result) -> None:
    record = step.record
    reason = f"the network refused: {result.reason or 'it gave no reason'}"
    before = record.enforcement.profile
    if "profile" in result.model_fields_set and record.started and record.holds != "none":
        record.holds = "applied" if result.profile else "reserved"
    in_force = (result.profile or before) if record.holds == "applied" else None
    confirmed = record.enforcement.confirmed if result.confirmed is None else result.confirmed
    record.enforcement = Enforcement(status=record.holds, profile=in_force, confirmed=confirmed)
    if in_force:  # A later report under this revision concerns what is in force, not what was refused.
        record.issued = (*record.issued[:-1], (result.policy_revision, in_force))
    step.tell(EventType.ENFORCEMENT, reason=reason)

    if record.state is State.PENDING:
        step.end(EventType.COMMIT_FAIL, reason, Code.NETWORK_REFUSED)
    elif record.proposal:
        record.refused = merged(record.refused, _blame_proposal(record, record.proposal.plan, result.supportable))
        if step.objection(record.plan) and not step.fit().best(step.current(record.plan), upgrade=False):
            step.end(EventType.RECOVER_FAIL, f"{reason}, and no option is left", Code.NETWORK_REFUSED)
        else:
            refusal = Refusal(Code.NETWORK_REFUSED, f"adapt: {reason}; try another option")
            recovery.withdraw(step, refusal, never_applied=in_force == before)
    elif not record.owed:
        record.refused = merged(record.refused, _blame(record.plan, result.supportable, suspect=0))
        record.owed = True
        recovery.announce_loss(step, "degraded", reason)


def _blame(plan: Plan, supportable: Supportable | None, suspect: int) -> ByPhase:
    """What a refusal rules out. Always some choice of the refused plan, so that no recovery goes in circles."""
    blamed = _unsupported(plan, supportable or {})
    if any(profile in blamed.get(name, ()) for name, profile in plan.choices.items()):
        return blamed
    return merged(blamed, {plan.phases[suspect].name: [plan.profiles[suspect]]})


def _blame_proposal(record: Record, proposed: Plan, supportable: Supportable | None) -> ByPhase:
    if proposed.phases != record.plan.phases:
        return {}  # The refusal of other phases says nothing about the declared ones.
    pairs = zip(record.plan.profiles, proposed.profiles, strict=True)
    changed = [index for index, (old, new) in enumerate(pairs) if old != new]
    if record.held:
        return _blame(proposed, supportable, suspect=changed[0] if changed else 0)
    # Asking for more must not cost what the commitment has.
    return {proposed.phases[index].name: [proposed.profiles[index]] for index in changed[:1]}


def on_cap_change(step: Step, change: CapChange) -> None:
    record = step.record
    reason = change.reason or f"the Network Agent reports {change.kind}"
    if change.kind == "restored":
        _lift_bars(record, change.supportable)
        record.may_upgrade = record.terms.is_auto
        recovery.announce_news(step, change.kind, reason)
        return

    concerned = _concerned_profile(record, change.policy_revision)
    if change.supportable:
        unsupported = (_unsupported(plan, change.supportable) for plan in (record.plan, record.wanted))
        record.barred = record.barred | merged(*unsupported)
    elif concerned:
        phase = record.wanted.phases[0]
        record.barred = merged(record.barred, {phase.name: ruled_out(phase.modes, concerned, change.profile)})

    # A later command makes the flow anew, so the loss of an earlier one's leaves nothing to do.
    is_late = change.policy_revision is not None and change.policy_revision < record.accepted_revision
    is_gone = change.kind == "lost" and not is_late
    # A change that only spoils an upgrade is no loss: `reconcile` withdraws the proposal.
    if not is_gone and not step.objection(record.wanted if record.held else record.plan):
        recovery.announce_news(step, change.kind, reason)
        return
    if record.started and (is_gone or change.profile):
        record.holds = "applied" if change.profile else "none"
        record.enforcement = Enforcement(status=record.holds, profile=change.profile, confirmed=bool(change.profile))
    if record.proposal:
        record.proposal = replace(record.proposal, was_in_step=False)
    if is_gone and record.state is not State.PENDING:
        record.owed = True
    recovery.announce_loss(step, change.kind, reason)


def _concerned_profile(record: Record, revision: int | None) -> str | None:
    earlier = [profile for issued, profile in record.issued if revision is None or issued <= revision]
    return earlier[-1] if earlier else None


def _unsupported(plan: Plan, supportable: Supportable) -> ByPhase:
    return {
        phase.name: [profile for profile in phase.modes if profile not in supportable[phase.name]]
        for phase in plan.phases
        if phase.name in supportable
    }


def _lift_bars(record: Record, supportable: Supportable | None) -> None:
    if not supportable:
        record.barred, record.refused = {}, {}
        return
    unsupported = _unsupported(record.plan, supportable)
    excluded = merged(record.barred, record.refused)
    for plan in (record.plan, record.wanted):
        for name, profile in plan.choices.items():
            # Good news takes away nothing that is in use.
            if profile in unsupported.get(name, ()) and profile not in excluded.get(name, ()):
                unsupported[name].remove(profile)
    record.barred = record.barred | unsupported
    record.refused = {name: profiles for name, profiles in record.refused.items() if name not in supportable}


def on_envelope(step: Step) -> None:
    """Only good news needs handling here. `reconcile` finds a profile that was withdrawn."""
    record = step.record
    if step.fresh and record.options and recovery.gains(step, recovery.options(step)):
        record.may_upgrade = record.terms.is_auto
        recovery.announce_news(step, "restored", f"envelope {step.fresh.envelope_id!r} lists more")


def on_drift(step: Step, drift: Drift) -> None:
    record = step.record
    if record.changed_at >= drift.as_of or not record.in_step or record.policy is None:
        return  # It has moved on since the comparison, or is about to.
    record.policy = replace(record.policy, revision=max(record.policy.revision, drift.network_revision))
    record.owed = True
    if drift.kind == "missing":
        record.holds = "none"
    reason = f"the State Synchronizer found the reservation {drift.kind}"
    if policy.may_send(step):
        record.enforcement = Enforcement(status="pending")
        step.tell(EventType.ENFORCEMENT, reason=reason)
    else:
        record.enforcement = Enforcement()
        recovery.announce_loss(step, "lost", reason)
