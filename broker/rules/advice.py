"""What a refusal for want of room says would fit, and what a verdict warns of."""

from datetime import datetime

from broker.model.link import Link
from broker.model.plan import ByPhase, Plan
from broker.rules.fit import Fit, Trouble
from broker.rules.step import Step
from capbroker_schemas.commitment import State
from capbroker_schemas.errors import Code
from capbroker_schemas.fields import moment
from capbroker_schemas.network import Result
from capbroker_schemas.refusal import Refusal

_MAX_WARNINGS = 8


def unsupportable(step: Step, plan: Plan, trouble: Trouble) -> Refusal:
    """For a booking that an envelope rules out."""
    refusal = Refusal(Code.NOT_SUPPORTABLE, f"{trouble.reason}; {_remedy(step, plan, trouble)}")
    room = _room(step, plan)
    refusal.options = _options(room, plan) or None
    refusal.earliest_start = _time(room.earliest(plan))
    return refusal


def refused(step: Step, link: Link, result: Result, message: str) -> Refusal:
    """For a plan that a Network Agent has refused."""
    refusal, plan = Refusal(Code.NETWORK_REFUSED, message), step.current(step.record.wanted)
    fitting = result.supportable or {}
    refusal.options = {
        phase.name: [each for each in phase.modes if each in fitting[phase.name]]
        for phase, profile, _, _ in plan.spans_in(link.domain)
        if profile not in fitting.get(phase.name, [profile])
    }
    if step.record.crosses and step.record.state is State.PENDING:  # The others' answers come too late.
        refusal.options |= _options(_room(step, plan), plan, but=link.domain)
    refusal.options = refusal.options or None
    if result.earliest_start and (own := plan.spans_in(link.domain)):
        plan = plan.put_off(result.earliest_start.timestamp() - own[0][2])
        is_alone = len(own) == len(plan.phases)
        refusal.earliest_start = _time(plan.start if is_alone else _room(step, plan).earliest(plan))
    return refusal


def warnings(step: Step, plan: Plan) -> list[str]:
    envelopes = step.components.envelopes
    unknown = {
        (phase.domain, profile): phase.name
        for phase in reversed(plan.phases)
        if len(phase.modes) > 1 and (latest := envelopes.latest(phase.domain))
        for profile in phase.modes
        if profile not in latest.stretches and not envelopes.has_heard_of(phase.domain, profile)
    }
    return [
        f"phase {name!r}: the domain {domain!r} has never listed the profile {profile!r}; check its spelling"
        for (domain, profile), name in list(unknown.items())[:_MAX_WARNINGS]
    ]


def _remedy(step: Step, plan: Plan, trouble: Trouble) -> str:
    """An envelope lists neither a misspelt profile nor one that a drop has left no room for."""
    envelopes, domain = step.components.envelopes, trouble.phase.domain
    profile, latest = plan.profiles[plan.phases.index(trouble.phase)], envelopes.latest(domain)
    if latest is None or profile in latest.stretches:
        return "choose another profile or time"
    if envelopes.has_heard_of(domain, profile):
        return "the domain has that profile but cannot carry it now, so choose another profile or time"
    return "check its spelling, or choose another profile or time"


def _options(room: Fit, plan: Plan, but: str | None = None) -> ByPhase:
    """Of the phases that do not fit, but for those in one domain."""
    options = room.options(plan)
    return {
        each.phase.name: options.get(each.phase.name, []) for each in room.troubles(plan) if each.phase.domain != but
    }


def _room(step: Step, plan: Plan) -> Fit:
    domains = {phase.domain for phase in plan.phases} & step.fresh.keys()
    return Fit(
        {each: step.components.envelopes.room(each) for each in domains}, step.record.terms.min_confidence, step.now
    )


def _time(timestamp: float | None) -> datetime | None:
    return None if timestamp is None else moment(timestamp)
