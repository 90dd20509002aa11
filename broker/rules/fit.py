"""Holds a plan against what the network has said: its envelopes, and each Network Agent's word on this commitment.

The Broker works out no capacity of its own. It only tells trouble that has arrived from trouble that lies ahead.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

from msgspec import Struct

from broker.model.link import Risk
from broker.model.plan import ByPhase, PhaseModes, Plan
from broker.rules.envelope_validator import Capability
from capbroker_schemas.fields import clock_time

# Where a Network Agent does not allot, the Broker has a flow give way this long before its envelope's gap.
LEAD_S = 2.0
_MAX_GAPS_TRIED = 1000


class Trouble(Struct, frozen=True):
    """A phase cannot have its profile from `since` on. With `is_now`, that keeps the running phase from it."""

    phase: PhaseModes
    since: float
    reason: str
    is_now: bool = False


class Fit(Struct, frozen=True):
    """In a domain that is not among `capabilities`, only the Network Agent's own word counts."""

    capabilities: Mapping[str, Capability]
    min_confidence: float
    now: float
    started: bool = False
    excluded: ByPhase = {}
    risks: tuple[Risk, ...] = ()

    def trouble(self, plan: Plan) -> Trouble | None:
        return next(self.troubles(plan), None)

    def troubles(self, plan: Plan) -> Iterator[Trouble]:
        is_running = self.started
        for phase, profile, start, end in plan.spans:
            trouble = self._now(phase, profile, end) if is_running else None
            if trouble := trouble or self._ahead(phase, profile, start, end):
                yield trouble
            is_running = False

    def usable_now(self, plan: Plan) -> list[str]:
        phase = plan.phases[0]
        return [each for each in phase.modes if not self._now(phase, each, plan.end)]

    def best(self, plan: Plan, ceiling: Callable[[int], str]) -> dict[str, str]:
        """For each phase, the best usable profile up to its ceiling. A phase that has none keeps its own."""
        choices, start = {}, plan.start
        for index, phase in enumerate(plan.phases):
            profile = plan.profiles[index]
            for each in phase.down_from(ceiling(index)):
                is_running = self.started and not index
                end = plan.end if is_running else self._end(plan, index, each, start)
                if not (self._now(phase, each, end) if is_running else self._ahead(phase, each, start, end)):
                    profile = each
                    break
            choices[phase.name] = profile
            start = self._end(plan, index, profile, start)
        return choices

    def options(self, plan: Plan) -> ByPhase:
        """The usable profiles of each phase that has lost one, or that is not on its first choice."""
        options, start = {}, plan.start
        for index, (phase, profile) in enumerate(zip(plan.phases, plan.profiles, strict=True)):
            if self.started and not index:
                usable = self.usable_now(plan)
                if profile in usable:  # Trouble that has arrived is answered first.
                    usable = [each for each in self._usable(plan, 0, start) if each in usable]
            else:
                usable = list(self._usable(plan, index, start))
            if len(usable) < len(phase.modes) or profile != phase.best:
                options[phase.name] = usable
            start = self._end(plan, index, profile if profile in usable or not usable else usable[0], start)
        return options

    def earliest(self, plan: Plan) -> float | None:
        """The first start from the plan's own on at which the envelopes list all of it."""
        for _ in range(_MAX_GAPS_TRIED):
            if (trouble := self.trouble(plan)) is None:
                return plan.start
            phase, profile, start, _end = plan.spans[plan.phases.index(trouble.phase)]
            capability = self.capabilities.get(phase.domain)
            if capability is None or (again := capability.next_change(profile, trouble.since)) is None:
                break
            plan = plan.put_off(max(again - start, 1e-6))  # Even a rounding error must be got past.
        return None

    def _end(self, plan: Plan, index: int, profile: str, start: float) -> float:
        return start + plan.phases[index].modes[profile] if index else plan.end_on(profile, self.now)

    def _usable(self, plan: Plan, index: int, start: float) -> Iterator[str]:
        phase = plan.phases[index]
        return (
            each for each in phase.modes if not self._ahead(phase, each, start, self._end(plan, index, each, start))
        )

    def _now(self, phase: PhaseModes, profile: str, end: float) -> Trouble | None:
        if self.excluded and profile in self.excluded.get(phase.name, ()):
            return Trouble(phase, self.now, f"phase {phase.name!r}: the network has no room for {profile!r}", True)
        if (capability := self.capabilities.get(phase.domain)) is None:
            return None
        until = self.now if capability.allots else max(self.now, min(end, self.now + LEAD_S))
        return self._unlisted(capability, phase, profile, self.now, until, is_now=True)

    def _ahead(self, phase: PhaseModes, profile: str, start: float, end: float) -> Trouble | None:
        start = start if start > self.now else self.now
        for risk in self.risks:
            if risk.phase == phase.name and risk.options is not None and profile not in risk.options:
                return Trouble(phase, risk.since, f"phase {phase.name!r}: {risk.reason}")
        if self.excluded and profile in self.excluded.get(phase.name, ()):
            return Trouble(
                phase, start, f"phase {phase.name!r}: the Network Agent has ruled out {profile!r} for its time"
            )
        capability = self.capabilities.get(phase.domain)
        return self._unlisted(capability, phase, profile, start, end) if capability else None

    def _unlisted(
        self, capability: Capability, phase: PhaseModes, profile: str, start: float, end: float, is_now: bool = False
    ) -> Trouble | None:
        if (gap := capability.first_gap(profile, start, end, self.min_confidence)) is None:
            return None
        envelope = f"envelope {capability.envelope_id!r}"
        if profile not in capability.stretches:
            listed = ", ".join(sorted(capability.stretches)[:20])[:500] or "nothing"
            reason = f"{envelope} does not list {profile!r} (it lists {listed})"
        elif gap >= capability.horizon:
            reason = f"it runs past {clock_time(capability.horizon)}, where {envelope} ends"
        else:
            confidence = f" with a confidence of {self.min_confidence:g}" if self.min_confidence else ""
            reason = f"{envelope} does not list {profile!r}{confidence} at {clock_time(gap)}"
        return Trouble(phase, gap, f"phase {phase.name!r}: {reason}", is_now)


class Judgement:
    """What a `Fit` says of one plan, each part worked out at most once."""

    def __init__(self, fit: Fit, plan: Plan) -> None:
        self.fit = fit
        self.plan = plan
        self.trouble = fit.trouble(plan)

    @cached_property
    def usable_now(self) -> list[str]:
        return self.fit.usable_now(self.plan)

    @cached_property
    def options(self) -> ByPhase:
        return self.fit.options(self.plan)
