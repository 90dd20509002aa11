"""All that can happen to a commitment. Each kind takes the same path, so a commitment has a single writer."""

from msgspec import Raw, Struct

from broker.model.plan import PhaseModes
from broker.model.record import Asked, Terms
from capbroker_schemas.fields import Request
from capbroker_schemas.network import CapChange, Result
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.sync import DriftKind
from capbroker_schemas.trajectory import Trajectory


class Input(Struct, frozen=True):
    commitment_id: str


class Submission(Struct, frozen=True):
    """The parts of a record that follow from its trajectory alone."""

    written: Raw
    terms: Terms
    phases: tuple[PhaseModes, ...]

    @classmethod
    def of(cls, trajectory: Trajectory) -> "Submission":
        return cls(Raw(trajectory.encode()), Terms.of(trajectory), PhaseModes.all_of(trajectory))


class Command(Input, frozen=True):
    """From an Industrial Agent. `caller` stands for a request that waits at the front door."""

    asked: Asked
    body: Request
    trace_id: str
    caller: str | None = None
    traceparent: str | None = None
    # It may come ready with a trajectory, which a robot submits many times a day.
    submission: Submission | None = None


class Malformed(Input, frozen=True):
    """A command that could not be read."""

    verb: str
    request_id: str | None
    refusal: Refusal
    caller: str | None = None


class FromNetwork(Input, frozen=True):
    domain: str
    message: Result | CapChange
    traceparent: str | None = None


class NewEnvelope(Input, frozen=True):
    pass


class Due(Input, frozen=True):
    """All that was sent up to `at` has been applied, so deadlines up to then may fire."""

    at: float
    # Since when the Broker has been able to hear agents without a break.
    listening_since: float = 0


class AnnouncedLate(Input, frozen=True):
    """An outage kept a `cap_change` event from the agent until now."""


class ClockLeapt(Input, frozen=True):
    """The Broker's clock has stepped forward by so much, though no time has passed."""

    by_s: float


class Drift(Input, frozen=True):
    """The State Synchronizer found that the network disagreed with the store as it was at `as_of`."""

    domain: str
    kind: DriftKind
    as_of: float
    network_revision: int = 0
