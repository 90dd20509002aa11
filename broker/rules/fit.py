"""Does a plan fit what the network can carry? If not, what would?"""

from collections.abc import Iterator, Mapping

from msgspec import Struct

from broker.model.plan import ByPhase, PhaseModes, Plan
from broker.rules.envelope_validator import Capability
from capbroker_schemas.fields import clock_time

# A slower mode shifts the later phases, so the search for a plan backtracks. This keeps it to milliseconds.
_MAX_TRIES = 10_000


class Objection(Struct, frozen=True):
    domain: str
    reason: str


class Fit(Struct, frozen=True):
    """In a domain that is not among `capabilities`, only the Network Agent's own word counts."""

    capabilities: Mapping[str, Capability]
    excluded: ByPhase
    min_confidence: float
    now: float

    def objection(self, plan: Plan, domain: str | None = None) -> Objection | None:
        """The first of all, or of one domain."""
        for phase, profile, start, end in plan.spans_in(domain) if domain else plan.spans:
            if why := self._objection(phase, profile, start, end):
                return Objection(phase.domain, f"phase {phase.name!r}: {why}")
        return None

    def best(self, plan: Plan, *, upgrade: bool) -> Plan | None:
        """The best plan that fits, earlier phases first. Without `upgrade`, a choice that still fits is kept."""
        dead_ends: set[tuple[int, float]] = set()

        def search(index: int, start: float) -> dict[str, str] | None:
            if index == len(plan.phases):
                return {}
            if (index, start) in dead_ends or len(dead_ends) * len(plan.phases[index].modes) > _MAX_TRIES:
                return None
            usable = list(self._usable(plan, index, start))
            if not upgrade:
                usable.sort(key=lambda mode: mode[0] != plan.profiles[index])
            for profile, end in usable:
                if (rest := search(index + 1, end)) is not None:
                    return {plan.phases[index].name: profile} | rest
            dead_ends.add((index, start))
            return None

        choices = search(0, plan.start)
        return None if choices is None else plan.choosing(choices, self.now)

    def options(self, plan: Plan) -> ByPhase:
        """The usable profiles of each phase that has lost one, or that is not on its first choice."""
        options = {}
        along = self.best(plan, upgrade=False) or plan
        for index, (phase, chosen, start, _) in enumerate(along.spans):
            usable = [profile for profile, _ in self._usable(plan, index, start)]
            if chosen != plan.profiles[index] and plan.profiles[index] in usable:
                usable.remove(plan.profiles[index])  # It fits by itself, but pushes a later phase out.
            if len(usable) < len(phase.modes) or chosen != phase.best:
                options[phase.name] = usable
        return options

    def _usable(self, plan: Plan, index: int, start: float) -> Iterator[tuple[str, float]]:
        phase = plan.phases[index]
        for profile, duration_s in phase.modes.items():
            end = start + duration_s if index else plan.end_on(profile, self.now)
            if not self._objection(phase, profile, start, end):
                yield profile, end

    def _objection(self, phase: PhaseModes, profile: str, start: float, end: float) -> str | None:
        if self.excluded and profile in self.excluded.get(phase.name, ()):
            return f"the Network Agent has ruled out {profile!r} for its time"
        capability = self.capabilities.get(phase.domain)
        if capability is None:
            return None
        gap = capability.first_gap(profile, start if start > self.now else self.now, end, self.min_confidence)
        if gap is None:
            return None
        envelope = f"envelope {capability.envelope_id!r}"
        if profile not in capability.stretches:
            listed = ", ".join(sorted(capability.stretches)[:20])[:500] or "nothing"
            return f"{envelope} does not list {profile!r} (it lists {listed})"
        if gap >= capability.horizon:
            return f"it runs past {clock_time(capability.horizon)}, where {envelope} ends"
        confidence = f" with a confidence of {self.min_confidence:g}" if self.min_confidence else ""
        return f"{envelope} does not list {profile!r}{confidence} at {clock_time(gap)}"
