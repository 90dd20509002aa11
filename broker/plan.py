"""A plan: the profile chosen for each remaining phase, laid out in time."""

from collections.abc import Iterable, Mapping

from msgspec import Struct

from schemas.trajectory import Phase, end_after_switch


class PhaseModes(Struct, frozen=True, array_like=True):
    """A phase's declared profiles, best first, each with the seconds that the phase takes on it."""

    name: str
    modes: dict[str, float]

    @property
    def best(self) -> str:
        return next(iter(self.modes))


class Span(Struct, frozen=True):
    phase: PhaseModes
    profile: str
    start: float
    end: float


class Plan(Struct, frozen=True):
    """`phases` begins with the current one, which runs from `start` to `end`. The others follow without gaps."""

    phases: tuple[PhaseModes, ...]
    profiles: tuple[str, ...]
    start: float
    end: float

    @classmethod
    def of(cls, declared: Iterable[Phase], start: float) -> "Plan":
        phases = tuple(PhaseModes(phase.name, phase.modes) for phase in declared)
        return cls(phases, tuple(phase.best for phase in phases), start, start).beginning_at(start)

    @property
    def choices(self) -> dict[str, str]:
        return {phase.name: profile for phase, profile in zip(self.phases, self.profiles, strict=True)}

    def spans(self) -> list[Span]:
        end = self.end
        spans = [Span(self.phases[0], self.profiles[0], self.start, end)]
        for index in range(1, len(self.phases)):
            phase, profile = self.phases[index], self.profiles[index]
            spans.append(Span(phase, profile, end, end := end + phase.modes[profile]))
        return spans

    def beginning_at(self, start: float) -> "Plan":
        return Plan(self.phases, self.profiles, start, start + self.phases[0].modes[self.profiles[0]])

    def as_of(self, now: float, started: bool) -> "Plan":
        """The plan as it can still happen: a late start or an overrun pushes all that follows."""
        if started:
            return self if now <= self.end else Plan(self.phases, self.profiles, self.start, now)
        return self if now <= self.start else self.beginning_at(now)

    def next_phase(self, now: float) -> "Plan":
        return Plan(self.phases[1:], self.profiles[1:], now, now).beginning_at(now)

    def end_on(self, profile: str, now: float) -> float:
        """When the current phase would end on another of its profiles."""
        modes = self.phases[0].modes
        return end_after_switch(self.start, self.end, modes[self.profiles[0]], modes[profile], now)

    def choosing(self, choices: Mapping[str, str], now: float) -> "Plan":
        profiles = tuple({**self.choices, **choices}.values())
        return Plan(self.phases, profiles, self.start, self.end_on(profiles[0], now))

    def replaced_by(self, phases: tuple[Phase, ...], now: float) -> "Plan":
        """A current phase that keeps its name keeps its start, so its new duration counts from there."""
        start = self.start if phases[0].name == self.phases[0].name else now
        return Plan.of(phases, start).as_of(now, started=True)
