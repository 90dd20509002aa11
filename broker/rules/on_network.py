"""What the network's side does to a commitment: results, capability changes and drift."""

from msgspec.structs import replace

from broker.model.inputs import Drift
from broker.model.link import Enforcement, Issued, Link
from broker.model.plan import Plan
from broker.rules import advice, policy, queueing, recovery, rulings
from broker.rules.step import Step
from capbroker_schemas.commitment import EventType, State
from capbroker_schemas.errors import Code
from capbroker_schemas.network import Action, CapChange, Result, Standing

_MAX_WARNINGS = 16


def on_result(step: Step, link: Link, result: Result) -> None:
    record, sent = step.record, link.policy
    if sent is None or result.policy_revision != sent.revision or sent.resend_at is None:
        return  # Only the first answer to the newest command counts.
    if result.code == "unavailable" and not result.ok:
        if sent.obstacle is None:  # Said once. The resend is already set.
            link.policy = replace(sent, obstacle=result.reason or "it gave no reason")
            reason = f"{step.network(link)} is unavailable: {link.policy.obstacle}"
            step.tell(EventType.ENFORCEMENT, link, reason=reason)
        return
    if not result.ok and (result.code in ("expired", "superseded") or sent.action is Action.RELEASE):
        policy.renew(step, link, above=result.latest or 0)
        return
    link.policy = replace(sent, resend_at=None)
    if result.standing and not record.state.ended and not rulings.take_standing(record, link, result.standing):
        link.owed = True  # A later report has overtaken it, so ask again.
    elif result.ok:
        _accepted(step, link, result, sent.action)
    elif result.code == "queued" and record.window:
        if not link.owed:
            queueing.on_queued(step, link, result)
            _take_turn(step, link, result.standing)
    else:
        _refused(step, link, result)


def _accepted(step: Step, link: Link, result: Result, action: Action) -> None:
    record, proposal = step.record, step.record.proposal
    link.accepted_revision = result.policy_revision
    if result.warnings and record.awaiting:
        record.warnings = list(dict.fromkeys([*record.warnings, *result.warnings]))[:_MAX_WARNINGS]
    if proposal and proposal.trajectory != record.trajectory and not result.standing:
        link.barred, link.refused = {}, {}  # It has taken the new phases at their new times.
    asked_for = None if action is Action.RESERVE or action is Action.RELEASE else link.issued[-1].profile
    profile = asked_for and (result.profile if result.standing else result.profile or asked_for)
    link.holds = "released" if action is Action.RELEASE else "applied" if profile else "reserved"
    if record.window:
        link.holds = "none" if link.owed else link.holds
        return  # Its attempts are no news until one succeeds.
    link.enforcement = Enforcement(link.holds, profile, result.confirmed is not False)
    if profile and profile != asked_for and record.terms.elastic and not link.owed:
        asked_for = _settle_for(step, link, profile) or asked_for
    if profile != asked_for and record.runs_in(link):
        link.owed = True
    step.tell(EventType.ENFORCEMENT, link)

    if record.state is State.PENDING:
        link.owed = False
        if record.is_reserved:
            record.deadline = max(record.plan.start, step.now) + step.settings.grace_s
            step.resolve()
            step.move(EventType.COMMIT_ACK)
    elif profile != asked_for and not result.standing:
        # The network accepted, but at once fell back. That is a capability change like any other.
        reason = f"{step.network(link)} applied {profile!r} in place of {asked_for!r}"
        on_cap_change(step, link, CapChange(kind="degraded", reason=reason, profile=profile))


def _settle_for(step: Step, link: Link, profile: str) -> str | None:
    """An elastic phase asks for its best mode, and runs on whichever it is lent."""
    record, phase = step.record, step.record.wanted.phases[0]
    if profile not in phase.modes or not record.runs_in(link):
        return None
    plan = record.wanted.choosing({phase.name: profile}, step.phase_time)
    if record.proposal:
        record.proposal = replace(record.proposal, plan=plan)
    else:
        record.plan = plan
    step.update_validity()
    return profile


def _refused(step: Step, link: Link, result: Result) -> None:
    record, proposal = step.record, step.record.proposal
    reason = f"{step.network(link)} refused: {result.reason or 'it gave no reason'}"
    before = link.enforcement.profile
    if "profile" in result.model_fields_set and record.started and link.holds in ("reserved", "applied"):
        link.holds = "applied" if result.profile else "reserved"
    in_force = (result.profile or before) if link.holds == "applied" else None
    confirmed = link.enforcement.confirmed if result.confirmed is None else result.confirmed
    link.enforcement = Enforcement(link.holds, in_force, confirmed)
    if in_force:  # A later report under this revision concerns what is in force, not what was refused.
        link.issued = (*link.issued[:-1], Issued(result.policy_revision, in_force))
    step.tell(EventType.ENFORCEMENT, link, reason=reason)

    if record.state is State.PENDING:
        step.end(EventType.COMMIT_FAIL, reason, Code.NETWORK_REFUSED, like=advice.refused(step, link, result, reason))
        return
    if link.owed:
        return  # It has refused what is no longer wanted.
    if proposal and (lower := _with_what_fits(step, result)):
        record.proposal = replace(proposal, plan=lower)
        step.owe()
        return
    is_needed = not proposal or (proposal.is_agreed and record.degraded_at)
    if is_needed:
        link.cut_before = rulings.refused_plan(step, link, None if result.standing else result.supportable)
        link.owed = True
    if not proposal:
        recovery.announce_loss(step, link, "degraded", reason)
    elif not is_needed or (record.runs_in(link) and not link.cut_before):
        if not is_needed and record.started:
            rulings.refused_proposal(record, link, proposal.plan, result.supportable)
        verb = "adapt" if record.started else "amend"
        refusal = advice.refused(step, link, result, f"{verb}: {reason}; try another option")
        # One that allots has booked an agreed change, whatever the network has then said.
        is_untouched = in_force == before and not is_needed and not (proposal.is_agreed and result.standing)
        recovery.withdraw(step, refusal, untouched=link if is_untouched else None)


def _with_what_fits(step: Step, result: Result) -> Plan | None:
    """New phases under `auto` take the best declared modes that the network says it has room for."""
    record, proposal = step.record, step.record.proposal
    if not (proposal and record.started and record.terms.is_auto and proposal.trajectory != record.trajectory):
        return None
    choices = {}
    for phase, profile, _, _ in proposal.plan.spans:
        if profile not in (fitting := (result.supportable or {}).get(phase.name, [profile])):
            lower = [each for each in phase.down_from(profile) if each in fitting]
            if not lower or phase.name in proposal.chosen:
                return None
            choices[phase.name] = lower[0]
    return proposal.plan.choosing(choices, step.phase_time) if choices else None


def on_cap_change(step: Step, link: Link, change: CapChange) -> None:
    record = step.record
    reason = change.reason or f"the Network Agent reports {change.kind}"
    if change.confirmed is not None:
        if link.enforcement.profile:
            link.enforcement = replace(link.enforcement, confirmed=change.confirmed)
        recovery.announce_news(step, link, change.kind, reason)
        return
    if change.kind == "restored":
        step.good_news = link, reason
    if change.standing:
        _on_standing(step, link, change, change.standing, reason)
    elif change.kind == "restored":
        rulings.lift(record, link, change.supportable)
    else:
        _on_report(step, link, change, reason)


def _on_standing(step: Step, link: Link, change: CapChange, standing: Standing, reason: str) -> None:
    record, was = step.record, (link.barred, link.risk)
    if not rulings.take_standing(record, link, standing):
        return
    if record.window:
        _take_turn(step, link, standing)
        return
    has_switched = link.may_carry and change.profile != link.enforcement.profile
    if has_switched:
        link.holds = "applied" if change.profile else "reserved"
        status = "pending" if link.enforcement.status == "pending" and not record.degraded_at else link.holds
        link.enforcement = Enforcement(status, change.profile, bool(change.profile) and link.enforcement.confirmed)
    is_gone = False
    if record.runs_in(link) and not link.in_flight and change.profile != record.wanted.profiles[0]:
        is_gone = change.profile is None and link.in_step
        link.owed = True
        if record.proposal:
            record.proposal = replace(record.proposal, was_in_step=False)
    # A mere clash ahead, or what was known already, is not announced as a change.
    is_drop = link.risk is not None and link.risk != was[1] and link.risk.options is not None
    if is_gone or (change.kind != "restored" and (link.barred != was[0] or is_drop)) or change.kind == "lost":
        _announce(step, link, "lost" if change.kind == "lost" else "degraded", reason, is_gone)
    elif has_switched and change.kind == "restored":
        step.tell(EventType.ENFORCEMENT, link)
    elif has_switched:
        _announce(step, link, change.kind, reason, is_gone)


def _on_report(step: Step, link: Link, change: CapChange, reason: str) -> None:
    record = step.record
    phase = rulings.reported(record, link, change)
    # A later command makes the flow anew, so the loss of an earlier one's leaves nothing to do.
    is_late = change.policy_revision is not None and change.policy_revision < link.accepted_revision
    # Nor does the loss of a flow that the workflow has left behind.
    is_gone = change.kind == "lost" and not is_late and phase is not None
    trouble = step.trouble(record.wanted if record.degraded_at else record.plan)
    if is_gone or trouble:
        if (record.runs_in(link) or link.may_carry) and (is_gone or change.profile):
            link.holds = "applied" if change.profile else "none"
            link.enforcement = Enforcement(link.holds, change.profile, bool(change.profile))
        if record.proposal:
            record.proposal = replace(record.proposal, was_in_step=False)
    if is_gone and not (record.state is State.PENDING and link.in_flight):
        link.owed = True
    _announce(step, link, change.kind, reason, is_gone and record.runs_in(link))


def _announce(step: Step, link: Link, kind: str, reason: str, is_gone: bool) -> None:
    record = step.record
    if is_gone:
        record.degraded_at = record.degraded_at or max(step.now, link.drop_at or 0)
    (recovery.announce_loss if is_gone or step.trouble(record.plan) else recovery.announce_news)(
        step, link, kind, reason
    )


def _take_turn(step: Step, link: Link, standing: Standing | None) -> None:
    if standing and standing.turn:
        queueing.on_turn(step, link, standing.turn.timestamp())


def on_drift(step: Step, link: Link, drift: Drift) -> None:
    record = step.record
    if record.changed_at >= drift.as_of or not link.in_step or link.policy is None or record.window:
        return  # It has moved on since the comparison, or is about to.
    link.policy = replace(link.policy, revision=max(link.policy.revision, drift.network_revision))
    link.owed = True
    if drift.kind == "missing":
        link.holds = "none"
    reason = f"the State Synchronizer found the reservation {drift.kind}"
    if policy.may_send(step, link):
        link.enforcement = Enforcement(status="pending")
        step.tell(EventType.ENFORCEMENT, link, reason=reason)
    else:
        link.enforcement = Enforcement()
        _announce(step, link, "lost", reason, record.runs_in(link))
