"""What a commitment showed at one moment, less all that its trajectory says. Its fields are a format."""

from hashlib import blake2b

from msgspec import Raw, Struct
from msgspec.structs import astuple, replace

from broker.model.link import Enforcement, Link, Risk
from broker.model.plan import ByPhase, PhaseModes, Plan
from broker.model.record import Record
from capbroker_schemas.commitment import State


def digest_of(trajectory: Raw) -> bytes:
    return blake2b(trajectory, digest_size=8).digest()


class Snapshot(Struct, array_like=True, omit_defaults=True, gc=False):
    # An adaptation or an amendment may replace the trajectory, so this says which one is meant.
    digest: bytes
    revision: int
    state: State
    started: bool
    envelope_id: str
    enforcement: tuple[str, str | None, bool]
    valid_until: float
    # The plan is the last so many phases of the trajectory, and the first of these runs from `start` to `end`.
    phases_left: int
    start: float
    end: float
    # How far each phase is below its first choice, one byte for each. Zeros at the end are left out.
    steps_down: bytes = b""
    reason: str | None = None
    crosses: bool = False
    at_risk: Risk | None = None
    paused_until: float | None = None
    # The options, the deadline, and since when it is degraded.
    recovery: tuple[ByPhase, float | None, float | None] | None = None

    @classmethod
    def of(cls, record: Record) -> "Snapshot":
        plan, link = record.plan, record.link
        return cls(
            digest_of(record.trajectory),
            record.revision,
            record.state,
            record.started,
            link.envelope_id,
            astuple(link.enforcement),
            record.valid_until,
            len(plan.phases),
            plan.start,
            plan.end,
            b"" if plan.is_best else steps_down(plan.phases, plan.profiles),
            record.reason,
            record.crosses,
            record.at_risk,
            record.paused_until,
            (record.options, record.deadline, record.degraded_at) if record.state is State.RECOVERING else None,
        )

    def record(self, later: Record, trajectory: Raw, phases: tuple[PhaseModes, ...]) -> Record:
        """A record that shows what this one did. It is for `wire.commitment` alone, and no rule may see it."""
        phases = phases[-self.phases_left :]
        steps = self.steps_down.ljust(len(phases), b"\0")
        profiles = tuple([list(phase.modes)[step] for phase, step in zip(phases, steps, strict=True)])
        link = Link(self.envelope_id, enforcement=Enforcement(*self.enforcement))  # type: ignore[arg-type]
        options, deadline, degraded_at = self.recovery or ({}, None, None)
        return replace(
            later,
            trajectory=trajectory,
            plan=Plan(phases, profiles, self.start, self.end),
            links=dict.fromkeys([phases[0].domain, ""] if self.crosses else [phases[0].domain], link),
            revision=self.revision,
            state=self.state,
            started=self.started,
            valid_until=self.valid_until,
            reason=self.reason,
            at_risk=self.at_risk,
            paused_until=self.paused_until,
            options=options,
            deadline=deadline,
            degraded_at=degraded_at,
        )


def steps_down(phases: tuple[PhaseModes, ...], profiles: tuple[str, ...]) -> bytes:
    return bytes([list(phase.modes).index(each) for phase, each in zip(phases, profiles, strict=True)]).rstrip(b"\0")
