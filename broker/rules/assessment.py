"""What a commitment shows of its trouble, and the clocks that go by that. Only trouble that has arrived can end it."""

from msgspec.structs import replace

from broker.model.link import Risk
from broker.model.record import Record
from broker.rules.fit import Trouble
from capbroker_schemas.commitment import State


def time_the_lack(record: Record, trouble: Trouble | None, has_option: bool, now: float) -> None:
    """Note since when the current phase has lacked its profile, and since when any of its modes."""
    link, begins = record.link, now
    if trouble and trouble.is_now:
        # A flow gives way a little before a drop, and that little does not count against it.
        begins = max(now, trouble.since, link.drop_at or 0)
        record.degraded_at = record.degraded_at or begins
    elif link.in_step and link.holds == "applied":
        record.degraded_at, record.reprieve_s = None, 0
    has_a_mode = has_option and link.holds == "applied" and link.enforcement.profile in record.plan.phases[0].modes
    record.starved_at = (record.starved_at or begins) if record.degraded_at and not has_a_mode else None


def time_the_standstill(record: Record, now: float) -> bool:
    """A phase's clock stands still in a pause, and while it has no mode. True if the plan has now moved by that."""
    if record.starved_at or record.paused_until:
        record.stopped_at = record.stopped_at or now
    elif record.stopped_at:
        # Up to the command that has put the flow back, so that Broker and Network Agent have the same times.
        link = record.link
        until = (
            link.policy.issued_at
            if link.policy and link.in_step and link.policy.issued_at >= record.stopped_at
            else now
        )
        still_s, record.stopped_at = until - record.stopped_at, None
        record.plan = record.plan.put_off(still_s)
        if record.proposal:
            record.proposal = replace(record.proposal, plan=record.proposal.plan.put_off(still_s))
        return True
    return False


def recovery_deadline(record: Record, trouble: Trouble | None, now: float, timeout_s: float) -> float | None:
    """`ask` has this long to answer, and `auto` can stand this long with no mode. Any other deadline lapses."""
    if record.state is not State.RECOVERING or record.paused_until:
        return None
    if since := record.starved_at if record.terms.is_auto else record.degraded_at:
        return since + timeout_s + record.reprieve_s
    since = record.degraded_at
    if trouble and not since and not record.terms.is_auto:
        shown = record.at_risk
        since = shown.since if shown and shown.phase == trouble.phase.name else _without_lateness(record, trouble, now)
    if since:
        return since + timeout_s if since + timeout_s > now else None
    return record.proposal.deadline if record.proposal else None


def _without_lateness(record: Record, trouble: Trouble, now: float) -> float:
    """When the trouble begins. Trouble from a phase's start slides along with a late workflow, which is no news."""
    agreed, pushed = (
        next(start for phase, _, start, _ in plan.spans if phase.name == trouble.phase.name)
        for plan in (record.plan, record.as_of(record.plan, now))
    )
    return min(agreed, trouble.since) if trouble.since <= pushed else trouble.since


def risk_shown(record: Record, before: Record | None, trouble: Trouble | None) -> Risk | None:
    """The first trouble or clash of the plan."""
    if not (risks := record.risks(record.plan)) and not trouble:
        return None
    found = [each for each in risks if each.options is None]
    if trouble and trouble.is_now:
        found = [Risk(trouble.phase.name, record.degraded_at or trouble.since, trouble.reason)]
    elif trouble:
        found.append(Risk(trouble.phase.name, trouble.since, trouble.reason))
    if not found:
        return None
    risk, shown = min(found, key=lambda each: each.since), record.at_risk
    # Trouble that merely slides along with a late workflow is no news, so it is shown as it was first seen.
    is_unmoved = before is not None and _causes(record) == _causes(before)
    return shown if is_unmoved and shown and shown.phase == risk.phase and shown.since <= risk.since else risk


def _causes(record: Record) -> tuple[object, ...]:
    return record.plan, record.degraded_at, [link.risk for link in record.links.values()]
