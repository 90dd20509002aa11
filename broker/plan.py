"""A plan: the profile chosen for each remaining phase, laid out in time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from schemas.trajectory import Phase, end_after_switch


class Span(NamedTuple):
    phase: Phase
    profile: str
    start: float
    end: float


@dataclass(frozen=True, slots=True)
class Plan:
    """`phases` begins with the current one, which runs from `start` to `end`. The others follow without gaps."""

    phases: tuple[Phase, ...]
    profiles: tuple[str, ...]
    start: float
    end: float

    @classmethod
    def of(cls, phases: tuple[Phase, ...], start: float) -> "Plan":
        return cls(phases, tuple(phase.profile for phase in phases), start, start + phases[0].duration_s)

    @property
    def choices(self) -> dict[str, str]:
        return {phase.name: profile for phase, profile in zip(self.phases, self.profiles, strict=True)}

    def spans(self) -> list[Span]:
        spans = [Span(self.phases[0], self.profiles[0], self.start, self.end)]
        for phase, profile in zip(self.phases[1:], self.profiles[1:], strict=True):
            start = spans[-1].end
            spans.append(Span(phase, profile, start, start + _duration_s(phase, profile)))
        return spans

    def beginning_at(self, start: float) -> "Plan":
        return Plan(self.phases, self.profiles, start, start + _duration_s(self.phases[0], self.profiles[0]))

    def as_of(self, now: float, started: bool) -> "Plan":
        """The plan as it can still happen: a late start or an overrun pushes all that follows."""
        if started:
            return self if now <= self.end else replace(self, end=now)
        return self if now <= self.start else self.beginning_at(now)

    def next_phase(self, now: float) -> "Plan":
        return Plan(self.phases[1:], self.profiles[1:], now, now).beginning_at(now)

    def end_on(self, profile: str, now: float) -> float:
        """When the current phase would end on another of its profiles."""
        modes = self.phases[0].modes
        return end_after_switch(self.start, self.end, modes[self.profiles[0]], modes[profile], now)

    def choosing(self, choices: Mapping[str, str], now: float) -> "Plan":
        profiles = tuple({**self.choices, **choices}.values())
        return replace(self, profiles=profiles, end=self.end_on(profiles[0], now))

    def replaced_by(self, phases: tuple[Phase, ...], now: float) -> "Plan":
        """A current phase that keeps its name keeps its start, so its new duration counts from there."""
        start = self.start if phases[0].name == self.phases[0].name else now
        return Plan.of(phases, start).as_of(now, started=True)


def _duration_s(phase: Phase, profile: str) -> float:
    return phase.duration_s if profile == phase.profile else phase.modes[profile]
