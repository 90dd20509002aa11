"""A plan: the profile chosen for each remaining phase, laid out in time."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from msgspec import Raw, Struct

from capbroker_schemas.trajectory import Trajectory, end_after_switch

# Profiles, by the name of a phase.
ByPhase = dict[str, list[str]]
# A device, as JSON. None stands for the trajectory's own.
Address = dict[str, Any] | None


def merged(first: ByPhase, second: ByPhase) -> ByPhase:
    if not (first and second):
        return first or second
    return {phase: sorted({*first.get(phase, ()), *second.get(phase, ())}) for phase in first | second}


class PhaseModes(Struct, frozen=True, array_like=True, gc=False):
    """A phase's declared profiles, best first, each with the seconds that the phase takes on it, and its place."""

    name: str
    modes: dict[str, float]
    domain: str = "default"
    device: Address = None

    @classmethod
    def all_of(cls, trajectory: Trajectory) -> "tuple[PhaseModes, ...]":
        own = trajectory.device
        return tuple(
            cls(phase.name, phase.modes, domain, None if device is own else device.model_dump(mode="json"))
            for phase, (domain, device) in zip(trajectory.phases, trajectory.places(), strict=True)
        )

    @property
    def best(self) -> str:
        return next(iter(self.modes))

    @property
    def lowest(self) -> str:
        return next(reversed(self.modes))

    def down_from(self, profile: str) -> list[str]:
        """That profile and the declared ones below it."""
        declared = list(self.modes)
        return declared[declared.index(profile) :]


# A phase, its profile, its start and its end.
Span = tuple[PhaseModes, str, float, float]


class Plan(Struct, frozen=True, dict=True):
    """`phases` begins with the current one, which runs from `start` to `end`. The others follow without gaps."""

    phases: tuple[PhaseModes, ...]
    profiles: tuple[str, ...]
    start: float
    end: float

    @classmethod
    def of(cls, phases: tuple[PhaseModes, ...], start: float, *, lowest: bool = False) -> "Plan":
        profiles = tuple([phase.lowest if lowest else phase.best for phase in phases])
        return cls(phases, profiles, start, start + phases[0].modes[profiles[0]])

    @property
    def domain(self) -> str:
        """The current phase's."""
        return self.phases[0].domain

    @cached_property
    def is_best(self) -> bool:
        """Whether every phase is on its first choice."""
        return self.profiles == tuple([phase.best for phase in self.phases])

    @property
    def choices(self) -> dict[str, str]:
        return {phase.name: profile for phase, profile in zip(self.phases, self.profiles, strict=True)}

    @cached_property  # A plan outlasts several decisions, and each reads this more than once.
    def spans(self) -> list[Span]:
        phases, profiles, end = self.phases, self.profiles, self.end
        spans = [(phases[0], profiles[0], self.start, end)]
        for index in range(1, len(phases)):
            phase, profile = phases[index], profiles[index]
            spans.append((phase, profile, end, end := end + phase.modes[profile]))
        return spans

    @cached_property
    def written(self) -> dict[bool, Raw]:
        """Its schedule as JSON, with the domains and without, as far as `wire.py` has needed that."""
        return {}

    def spans_in(self, domain: str) -> list[Span]:
        return [span for span in self.spans if span[0].domain == domain]

    def choices_in(self, domain: str) -> list[tuple[PhaseModes, str]]:
        return [(phase, profile) for phase, profile, _, _ in self.spans_in(domain)]

    @property
    def last_end(self) -> float:
        return self.spans[-1][-1]

    def first_in(self, domain: str) -> int | None:
        """The index of the first phase that runs in the domain."""
        for index, phase in enumerate(self.phases):
            if phase.domain == domain:
                return index
        return None

    def beginning_at(self, start: float) -> "Plan":
        return Plan(self.phases, self.profiles, start, start + self.phases[0].modes[self.profiles[0]])

    def as_of(self, now: float, started: bool) -> "Plan":
        """The plan as it can still happen: a late start or an overrun pushes all that follows."""
        if started:
            return self if now <= self.end else Plan(self.phases, self.profiles, self.start, now)
        return self if now <= self.start else self.beginning_at(now)

    def put_off(self, by_s: float) -> "Plan":
        return Plan(self.phases, self.profiles, self.start + by_s, self.end + by_s) if by_s > 0 else self

    def next_phase(self, now: float) -> "Plan":
        return Plan(self.phases[1:], self.profiles[1:], now, now + self.phases[1].modes[self.profiles[1]])

    def end_on(self, profile: str, now: float) -> float:
        """When the current phase would end on another of its profiles."""
        modes = self.phases[0].modes
        return end_after_switch(self.start, self.end, modes[self.profiles[0]], modes[profile], now)

    def choosing(self, choices: Mapping[str, str], now: float) -> "Plan":
        profiles = tuple({**self.choices, **choices}.values())
        return Plan(self.phases, profiles, self.start, self.end_on(profiles[0], now))

    def replaced_by(self, phases: tuple[PhaseModes, ...], now: float, *, lowest: bool = False) -> "Plan":
        """A current phase that keeps its name keeps its start, so its new duration counts from there."""
        start = self.start if phases[0].name == self.phases[0].name else now
        return Plan.of(phases, start, lowest=lowest).as_of(now, started=True)
