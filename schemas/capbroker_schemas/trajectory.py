"""The demand trajectory: a workflow's phases, and the QoS modes that each can run in."""

from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from capbroker_schemas.fields import OMIT_NONE, Delay, Flag, Label, Name, Probability, Request, Seconds, Time, Token
from capbroker_schemas.flow import Device, Server
from capbroker_schemas.limits import MAX_DURATION_S, MAX_FALLBACKS, MAX_PHASES, MIN_HEARTBEAT_S


def _refuse_repeats(values: Iterable[str], what: str) -> None:
    values = list(values)
    if len(set(values)) < len(values):
        raise ValueError(f"{what} {Counter(values).most_common(1)[0][0]!r} appears more than once; each must be unique")


class Fallback(Request):
    profile: Name
    duration_s: Annotated[Seconds | None, OMIT_NONE] = None


class Phase(Request):
    """`domain` and `device` are for a workflow that crosses domains. See `Trajectory.places`."""

    name: Name
    profile: Name
    duration_s: Seconds
    fallbacks: Annotated[tuple[Fallback, ...], Field(max_length=MAX_FALLBACKS, exclude_if=lambda value: not value)] = ()
    domain: Annotated[Token | None, OMIT_NONE] = None
    device: Annotated[Device | None, OMIT_NONE] = None

    @model_validator(mode="after")
    def _profiles_differ(self) -> Self:
        if self.fallbacks:
            _refuse_repeats([self.profile, *(fallback.profile for fallback in self.fallbacks)], "the profile")
        return self

    @property
    def modes(self) -> dict[str, float]:
        """Each declared profile, best first, with the seconds that the phase takes on it."""
        modes = {self.profile: self.duration_s}
        for fallback in self.fallbacks:
            modes[fallback.profile] = fallback.duration_s or self.duration_s
        return modes


def _names_differ(phases: tuple[Phase, ...]) -> tuple[Phase, ...]:
    if not phases:
        raise ValueError("needs at least one phase")
    _refuse_repeats((phase.name for phase in phases), "the phase name")
    return phases


Phases = Annotated[tuple[Phase, ...], Field(max_length=MAX_PHASES), AfterValidator(_names_differ)]
Priority = Annotated[int, Field(strict=True, ge=-(2**31), lt=2**31)]
Heartbeat = Annotated[float, Field(strict=True, ge=MIN_HEARTBEAT_S, le=MAX_DURATION_S)]


class Trajectory(Request):
    workflow_id: Label
    device: Device
    phases: Phases
    domain: Token = "default"
    envelope_id: Annotated[Label | None, OMIT_NONE] = None
    server: Annotated[Server | None, OMIT_NONE] = None
    start_at: Annotated[Time | None, OMIT_NONE] = None
    priority: Priority = 0
    recovery: Literal["ask", "auto"] = "ask"
    min_confidence: Annotated[Probability | None, OMIT_NONE] = None
    elastic: Flag = False
    start_within_s: Annotated[Delay | None, OMIT_NONE] = None
    recovery_timeout_s: Annotated[Seconds | None, OMIT_NONE] = None
    preempt: Flag = False
    heartbeat_s: Annotated[Heartbeat | None, OMIT_NONE] = None

    @model_validator(mode="after")
    def _elastic_implies_auto(self) -> Self:
        if self.elastic and self.recovery == "ask":
            if "recovery" in self.model_fields_set:
                raise ValueError('elastic lets the Broker choose the modes; remove recovery, or set it to "auto"')
            self.__dict__["recovery"] = "auto"  # The model is frozen.
        return self

    @property
    def domains(self) -> list[str]:
        """The domains that the phases run in, in the order of their first use."""
        return list(dict.fromkeys([phase.domain or self.domain for phase in self.phases]))

    def places(self) -> list[tuple[str, Device]]:
        """Each phase's domain and device. A device keeps its address in a domain until a phase names another."""
        places, devices = [], dict[str, Device]()
        for phase in self.phases:
            domain = phase.domain or self.domain
            devices[domain] = phase.device or devices.get(domain, self.device)
            places.append((domain, devices[domain]))
        return places


def end_after_switch(start: float, end: float, old_duration_s: float, new_duration_s: float, now: float) -> float:
    """When a phase will end if it changes mode at `now`. Broker and Network Agent must agree on this.

    A slower mode gets its whole duration. A faster one speeds up only the work that is left.
    """
    if new_duration_s == old_duration_s:
        return end
    since = max(start, now)
    return max(start + new_duration_s, since + max(0.0, end - since) * min(1.0, new_duration_s / old_duration_s))


def ruled_out(declared: Iterable[str], failed: str, fallen_to: str | None) -> list[str]:
    """A network that fails on a declared profile cannot carry a better one, nor any that it fell past."""
    profiles = list(declared)
    if failed not in profiles:
        return []
    return profiles[: max(profiles.index(failed) + 1, profiles.index(fallen_to) if fallen_to in profiles else 0)]
