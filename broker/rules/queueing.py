"""A submission with `start_within_s`, from its first attempt until it is admitted or its window closes.

The queue itself is the Network Agent's. The submission waits in one domain at a time, and holds nothing in the others.
Each attempt asks the domains one by one, in the order of their names, so that of two rivals one always wins.
"""

from msgspec.structs import replace

from broker.model.link import Enforcement, Link
from broker.model.record import Proposal, Window
from broker.rules import recovery
from broker.rules.fit import Fit
from broker.rules.step import Step
from capbroker_schemas.commitment import EventType
from capbroker_schemas.network import Result

# It asks again this often, in case that a Network Agent has lost its queue.
_REFRESH_S = 30.0
_SOON_S = 2.0


def attempt(step: Step, start: float) -> None:
    record, window = step.record, _window(step)
    plan, fit = record.plan.beginning_at(max(start, step.now)), _listed(step)
    if window.opens > record.created_at and (earliest := fit.earliest(plan)) and earliest <= window.closes:
        plan = plan.beginning_at(earliest)
    trouble = fit.trouble(plan)
    record.window = replace(
        window, queued_in=trouble and trouble.phase.domain, place_only=bool(trouble), turn=None, is_parked=False
    )
    record.proposal = Proposal(plan, record.trajectory, was_in_step=False)
    record.deadline = window.closes if trouble else max(window.closes, step.now + step.settings.admission_timeout_s)
    record.look_at = step.now + _REFRESH_S
    for link in step.owe():
        link.holds = "none"


def on_queued(step: Step, link: Link, result: Result) -> None:
    record, window = step.record, _window(step)
    if window.waits_elsewhere(link.domain):
        return
    plan, expected = record.wanted, None
    if result.earliest_start:
        expected = result.earliest_start.timestamp() - (plan.spans_in(link.domain)[0][2] - plan.start)
    has_queued = tuple(sorted({*window.has_queued, link.domain}))
    record.window = replace(window, queued_in=link.domain, is_announced=True, has_queued=has_queued, expected=expected)
    record.deadline = window.closes
    step.owe(spare=[link.domain])
    if not window.is_announced:
        step.tell(
            EventType.ENFORCEMENT,
            link,
            reason=f"it waits in the queue of {step.network(link)}: {result.reason or 'there is no room'}",
        )


def on_turn(step: Step, link: Link, start: float) -> None:
    if (window := _window(step)).queued_in == link.domain:
        step.record.window = replace(window, turn=start)


def review(step: Step) -> None:
    record, window = step.record, _window(step)
    if not window.queued_in and record.is_reserved:
        record.window = record.look_at = None
        for link in record.links.values():
            link.enforcement = Enforcement("reserved", None, True)
        recovery.complete(step)
    elif window.turn is not None:
        plan = record.plan.beginning_at(max(window.turn, step.now))
        trouble = _listed(step).trouble(plan)
        if step.is_fresh(plan) and not (trouble and trouble.phase.domain == window.queued_in):
            attempt(step, plan.start)
        else:
            listed_at = _listed(step).earliest(plan) if trouble else None
            record.look_at = listed_at and listed_at + 1e-3
            # A turn can come just before the envelope lists the plan. For any longer, no room may be kept for it.
            if not (window.is_parked or (listed_at and listed_at < step.now + _SOON_S)):
                record.window = replace(window, is_parked=True)
                step.owe()
    elif record.look_at is not None and record.look_at <= step.now:
        if step.is_fresh(record.plan):
            attempt(step, window.opens)
        else:
            record.look_at = step.now + _REFRESH_S


def _listed(step: Step) -> Fit:
    return Fit(step.fresh, step.record.terms.min_confidence, step.now)


def _window(step: Step) -> Window:
    assert step.record.window is not None
    return step.record.window
