"""What the network's side does to a commitment: results, capability changes, envelopes and drift."""

from msgspec.structs import replace

from broker.model.inputs import Drift
from broker.model.link import Enforcement, Issued, Link
from broker.rules import blame, policy, recovery
from broker.rules.step import Step
from capbroker_schemas.commitment import EventType, State
from capbroker_schemas.errors import Code
from capbroker_schemas.network import Action, CapChange, Result
from capbroker_schemas.refusal import Refusal


def on_result(step: Step, link: Link, result: Result) -> None:
    sent = link.policy
    if sent is None or result.policy_revision != sent.revision or sent.resend_at is None:
        return  # Only the first answer to the newest command counts.
    if result.ok:
        link.policy = replace(sent, resend_at=None)
        _accepted(step, link, result, sent.action)
    elif result.code == "unavailable":
        if sent.obstacle is None:  # Said once. The resend is already set.
            link.policy = replace(sent, obstacle=result.reason or "it gave no reason")
            reason = f"{step.network(link)} is unavailable: {link.policy.obstacle}"
            step.tell(EventType.ENFORCEMENT, link, reason=reason)
    elif result.code in ("expired", "superseded") or sent.action is Action.RELEASE:
        policy.renew(step, link, above=result.latest or 0)
    else:
        link.policy = replace(sent, resend_at=None)
        _refused(step, link, result)


def _accepted(step: Step, link: Link, result: Result, action: Action) -> None:
    record = step.record
    link.accepted_revision = result.policy_revision
    if action is Action.RESERVE or action is Action.RELEASE:
        link.holds, asked_for = "reserved" if action is Action.RESERVE else "released", None
    else:
        link.holds, asked_for = "applied", link.issued[-1].profile
    profile = asked_for and (result.profile or asked_for)
    link.enforcement = Enforcement(link.holds, profile, result.confirmed is not False)
    step.tell(EventType.ENFORCEMENT, link)

    if record.state is State.PENDING:
        link.owed = False
        if record.is_reserved:
            record.deadline = max(record.plan.start, step.now) + step.settings.grace_s
            step.resolve()
            step.move(EventType.COMMIT_ACK)
    elif profile != asked_for:
        # The network accepted, but at once fell back. That is a capability change like any other.
        reason = f"{step.network(link)} applied {profile!r} in place of {asked_for!r}"
        on_cap_change(step, link, CapChange(kind="degraded", reason=reason, profile=profile))


def _refused(step: Step, link: Link, result: Result) -> None:
    record = step.record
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
        step.end(EventType.COMMIT_FAIL, reason, Code.NETWORK_REFUSED)
    elif record.proposal:
        blame.refused_proposal(step, link, record.proposal.plan, result.supportable)
        if step.objection(record.plan) and not step.best_plan():
            step.end(EventType.RECOVER_FAIL, f"{reason}, and no option is left", Code.NETWORK_REFUSED)
        else:
            refusal = Refusal(Code.NETWORK_REFUSED, f"adapt: {reason}; try another option")
            recovery.withdraw(step, refusal, untouched=link if in_force == before else None)
    elif not link.owed:
        blame.refused_plan(link, record.plan, result.supportable)
        link.owed = True
        recovery.announce_loss(step, link, "degraded", reason)


def on_cap_change(step: Step, link: Link, change: CapChange) -> None:
    record = step.record
    reason = change.reason or f"the Network Agent reports {change.kind}"
    if change.kind == "restored":
        blame.lift(record, link, change.supportable)
        record.may_upgrade = record.terms.is_auto
        recovery.announce_news(step, link, change.kind, reason)
        return

    phase = blame.reported(record, link, change)
    # A later command makes the flow anew, so the loss of an earlier one's leaves nothing to do.
    is_late = change.policy_revision is not None and change.policy_revision < link.accepted_revision
    # Nor does the loss of a flow that the workflow has left behind.
    is_gone = change.kind == "lost" and not is_late and phase is not None
    # A change that only spoils an upgrade is no loss: `reconcile` withdraws the proposal.
    plan = record.wanted if record.held else record.plan
    if not is_gone and not step.fit(plan).objection(step.current(plan), link.domain):
        recovery.announce_news(step, link, change.kind, reason)
        return
    if (record.runs_in(link) or link.may_carry) and (is_gone or change.profile):
        link.holds = "applied" if change.profile else "none"
        link.enforcement = Enforcement(link.holds, change.profile, bool(change.profile))
    if record.proposal:
        record.proposal = replace(record.proposal, was_in_step=False)
    if is_gone and not (record.state is State.PENDING and link.in_flight):
        link.owed = True
    recovery.announce_loss(step, link, change.kind, reason)


def on_envelope(step: Step) -> None:
    """Only good news needs handling here. `reconcile` finds a profile that was withdrawn."""
    record = step.record
    if record.options and step.is_fresh(record.plan) and (domain := recovery.gaining_domain(step)):
        record.may_upgrade = record.terms.is_auto
        reason = f"envelope {step.fresh[domain].envelope_id!r} lists more"
        recovery.announce_news(step, record.links[domain], "restored", reason)


def on_drift(step: Step, link: Link, drift: Drift) -> None:
    if step.record.changed_at >= drift.as_of or not link.in_step or link.policy is None:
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
        recovery.announce_loss(step, link, "lost", reason)
