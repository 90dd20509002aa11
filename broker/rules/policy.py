"""Policy commands: what each domain is to be told and when, and sending it again until its Network Agent answers."""

from zlib import crc32

from msgspec.structs import replace

from broker.model import wire
from broker.model.link import Issued, Link, Policy
from broker.model.record import Record
from broker.rules.fit import Fit
from broker.rules.step import Step
from capbroker_schemas.commitment import State
from capbroker_schemas.network import Action

# Steady at first, so that even a lossy path gets an admission through in time. Then slower, for a long outage.
_RESEND_S = 1.0
_STEADY_ATTEMPTS = 15
_MAX_RESEND_S = 30.0
# A late report names the revision that it concerns. One older than these concerns a plan long gone.
_REVISIONS_REMEMBERED = 8
_ATTEMPTS_AWAITED = 2
# A flow that is left behind keeps its rank for the time of a handover. The notice may be lost, so it is repeated.
_LEAVE_AFTER_S, _LEAVE_AGAIN_S = 3.0, 10.0


def send_what_is_owed(step: Step, *, activating: bool) -> None:
    record = step.record
    # The domains ahead come first, as the current one may have to wait for them.
    for link in sorted(record.links.values(), key=record.runs_in) if _is_served(record) else record.links.values():
        if not link.owed:
            continue
        if link.policy is None and record.window and not record.needs(link):
            link.owed = False  # It has never heard of the commitment.
        elif len(record.links) > 1 and must_wait(record, link):
            # Its last command is overtaken all the same, so the answer to that no longer counts.
            link.policy = link.policy and replace(link.policy, resend_at=None)
        elif may_send(step, link):
            _issue(step, link, activating=activating)
        if link.owed and _needs_notice(step, link):
            link.leave_at = link.leave_at or step.now + _LEAVE_AFTER_S


def give_notice(step: Step, link: Link) -> None:
    """Say which phase runs, while no command may. The flow of an earlier one may stay, but at no other job's cost."""
    link.leave_at = step.now + _LEAVE_AGAIN_S if link.owed and _needs_notice(step, link) else None
    if link.leave_at:
        step.decision.policies.append((link.domain, wire.leave_notice(step.record, link)))


def _needs_notice(step: Step, link: Link) -> bool:
    """Whether the domain may carry a phase that is over, or has left its last command unanswered."""
    record = step.record
    if not (link.may_carry and link.issued and step.allots(link)) or record.proposal:
        return False
    return link.in_flight or not record.runs_in(link) or link.issued[-1].phase != record.plan.phases[0].name


def must_wait(record: Record, link: Link) -> bool:
    """Make before break: a domain gives nothing up until what replaces it is in place."""
    if record.state.ended:
        return False
    if record.window:
        earlier = (each for each in record.needed if each.domain < link.domain)
        return not record.window.queued_in and not all(each.holds == "reserved" for each in earlier)
    if record.runs_in(link):
        # A flow that serves the old plan well is left alone until the domains ahead have booked the new one.
        ahead = (each for each in record.needed if each is not link and not each.may_carry)
        return _is_served(record) and any(holds_up(record, each) for each in ahead)
    if record.plan.first_in(link.domain) is not None and not record.needs(link):
        return True  # Only a proposal drops it, and that may yet be refused.
    return link.may_carry and not record.links[record.wanted.domain].in_step


def _is_served(record: Record) -> bool:
    return bool(record.proposal and record.proposal.was_in_step and not record.degraded_at)


def holds_up(record: Record, link: Link) -> bool:
    """Whether a recovery waits for this domain. One ahead that only has to hear of new times is not waited for long."""
    if record.runs_in(link) or record.must_admit(link.domain):
        return not link.in_step
    return link.in_flight and link.policy is not None and link.policy.attempts <= _ATTEMPTS_AWAITED and not link.owed


def may_send(step: Step, link: Link) -> bool:
    """I1: nothing but a release goes out unless the domain's latest envelope is unexpired.

    It must also list all of a plan that is to be admitted, and otherwise the profile that the command applies.
    """
    record, plan = step.record, step.record.wanted
    if not record.needs(link):
        return True
    if link.domain not in step.fresh:
        return False
    if record.state is State.PENDING:
        # A Network Agent that reports on a reservation has made it, and a resend only fetches the lost answer.
        listed = Fit(step.fresh, record.terms.min_confidence, step.now)
        books_nothing = record.window and (record.window.place_only or record.window.waits_elsewhere(link.domain))
        return bool(books_nothing) or not listed.trouble(step.current(plan))
    if record.runs_in(link):
        return not ((trouble := step.trouble(plan)) and trouble.is_now)
    return not _would_refuse(record, link) or link.may_carry


def _would_refuse(record: Record, link: Link) -> bool:
    """Whether a domain ahead has refused these very phases."""
    if not link.refused or record.runs_in(link) or record.wanted.phases != record.plan.phases:
        return False
    return any(
        profile in link.refused.get(phase.name, ()) for phase, profile, _, _ in record.wanted.spans_in(link.domain)
    )


def resend(step: Step, link: Link) -> None:
    policy = link.policy
    assert policy is not None
    if not may_send(step, link):
        link.owed = True
        return
    command = wire.policy_command(step.record, link)
    if (policy.not_after is not None and policy.not_after <= step.now) or policy.checksum not in (None, crc32(command)):
        _issue(step, link, activating=policy.action is Action.ACTIVATE, attempts=policy.attempts + 1)
    else:
        link.policy = replace(policy, attempts=policy.attempts + 1, resend_at=step.now + _pause_s(policy.attempts))
        step.decision.policies.append((link.domain, command))


def renew(step: Step, link: Link, above: int = 0) -> None:
    """The command can never succeed as it is, so have the next resend issue it anew."""
    policy = link.policy
    assert policy is not None
    link.policy = replace(policy, revision=max(policy.revision, above), not_after=0)
    # Only the first time at once: a Network Agent with a wrong clock finds every command expired.
    if policy.attempts == 1 and not link.owed:
        resend(step, link)


def next_revision(last: int, now: float) -> int:
    """Follows the clock, so that it also rises past a key's earlier use, and past a restored store's lost commands."""
    return max(last + 1, int(now * 1e6))


def _issue(step: Step, link: Link, *, activating: bool, attempts: int = 1) -> None:
    """Send what is wanted of the domain now, under a new revision. The caller has checked that it may."""
    record, plan = step.record, step.record.wanted
    revision = next_revision(link.policy.revision if link.policy else 0, step.now)
    first = plan.first_in(link.domain) if record.needs(link) else None
    if first is not None and _would_refuse(record, link):
        # It still carries the flow that the workflow has left, and only a release can take that away.
        action, not_after = Action.RELEASE, None
    elif first is None:
        action, not_after = Action.RELEASE, None
        # Its Network Agent forgets the commitment, so it would never take back what it has ruled out.
        link.issued, link.barred, link.refused, link.risk = (), {}, {}, None
    else:
        action = Action.RESERVE if first or not record.started else Action.ACTIVATE if activating else Action.SWITCH
        not_after, phase = step.fresh[link.domain].valid_until, plan.phases[first]
        link.device = phase.device
        if (
            link.is_let_go and not record.window
        ) or not link.envelope_id:  # It is admitted there anew, or was restored without one.
            link.envelope_id = step.fresh[link.domain].envelope_id
        link.issued = (*link.issued, Issued(revision, plan.profiles[first], phase.name))[-_REVISIONS_REMEMBERED:]
    link.policy = Policy(revision, action, step.now, not_after, step.now + _pause_s(attempts), attempts)
    link.owed, link.leave_at = False, None
    command = wire.policy_command(record, link)
    link.policy = replace(link.policy, checksum=crc32(command))
    step.decision.policies.append((link.domain, command))


def _pause_s(attempts: int) -> float:
    if attempts <= _STEADY_ATTEMPTS:
        return _RESEND_S
    return min(_RESEND_S * 2.0 ** min(attempts - _STEADY_ATTEMPTS, 10), _MAX_RESEND_S)
