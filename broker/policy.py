"""Policy commands: issuing one, and sending it again until the Network Agent answers."""

from msgspec.structs import replace

from broker import wire
from broker.record import Policy
from broker.step import Step
from schemas.commitment import State
from schemas.network import Action

# Steady at first, so that even a lossy path gets an admission through in time. Then slower, for a long outage.
_RESEND_S = 1.0
_STEADY_ATTEMPTS = 15
_MAX_RESEND_S = 30.0
# A late report names the revision that it concerns. One older than these concerns a plan long gone.
_REVISIONS_REMEMBERED = 8


def issue(step: Step, action: Action | None = None, attempts: int = 1) -> None:
    """Send what is wanted now, under a new revision. The caller has checked that it is fresh and fits."""
    record = step.record
    if record.state.ended:
        action, not_after = Action.RELEASE, None
    else:
        assert step.fresh is not None
        action, not_after = action or (Action.SWITCH if record.started else Action.RESERVE), step.fresh.valid_until
    revision = next_revision(record.policy.revision if record.policy else 0, step.now)
    record.policy = Policy(revision, action, step.now, not_after, step.now + _pause_s(attempts), attempts)
    record.issued = (*record.issued, (revision, record.wanted.profiles[0]))[-_REVISIONS_REMEMBERED:]
    record.owed = False
    step.decision.policies.append(wire.policy_command(record))


def resend(step: Step) -> None:
    record, policy = step.record, step.record.policy
    assert policy is not None
    if not may_send(step):
        record.owed = True
    elif policy.not_after is not None and policy.not_after <= step.now:
        issue(step, policy.action, policy.attempts + 1)
    else:
        record.policy = replace(policy, attempts=policy.attempts + 1, resend_at=step.now + _pause_s(policy.attempts))
        step.decision.policies.append(wire.policy_command(record))


def renew(step: Step, above: int = 0) -> None:
    """The command can never succeed as it is, so have the next resend issue it anew."""
    record, policy = step.record, step.record.policy
    assert policy is not None
    record.policy = replace(policy, revision=max(policy.revision, above), not_after=0)
    # Only the first time at once: a Network Agent with a wrong clock finds every command expired.
    if policy.attempts == 1 and not record.owed:
        resend(step)


def may_send(step: Step) -> bool:
    """I1: nothing but a release goes out unless the latest envelope is unexpired and supports it."""
    record = step.record
    if record.state.ended:
        return True
    if step.fresh is None:
        return False
    if record.state is State.PENDING and record.barred:
        # A Network Agent that reports on a reservation has made it, and a resend only fetches the lost answer.
        return not replace(step.fit(), excluded={}).objection(step.current(record.wanted))
    return not step.objection(record.wanted)


def next_revision(last: int, now: float) -> int:
    """Follows the clock, so that it also rises past a key's earlier use, and past a restored store's lost commands."""
    return max(last + 1, int(now * 1e6))


def _pause_s(attempts: int) -> float:
    return min(_RESEND_S * 2.0 ** min(max(0, attempts - _STEADY_ATTEMPTS), 10), _MAX_RESEND_S)
