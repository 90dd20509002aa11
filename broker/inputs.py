"""All that can happen to a commitment. Each kind takes the same path, so a commitment has a single writer."""

from dataclasses import dataclass

from broker.record import Asked
from schemas.errors import Refusal
from schemas.fields import Request
from schemas.network import CapChange, Result
from schemas.sync import DriftKind


@dataclass(frozen=True, slots=True)
class Input:
    commitment_id: str


@dataclass(frozen=True, slots=True)
class Command(Input):
    """From an Industrial Agent. `caller` stands for a request that waits at the front door."""

    asked: Asked
    body: Request
    trace_id: str
    caller: str | None = None


@dataclass(frozen=True, slots=True)
class Malformed(Input):
    """A command that could not be read."""

    verb: str
    request_id: str | None
    refusal: Refusal
    caller: str | None = None


@dataclass(frozen=True, slots=True)
class FromNetwork(Input):
    domain: str
    message: Result | CapChange


@dataclass(frozen=True, slots=True)
class NewEnvelope(Input):
    pass


@dataclass(frozen=True, slots=True)
class Due(Input):
    """All that was sent up to `at` has been applied, so deadlines up to then may fire."""

    at: float


@dataclass(frozen=True, slots=True)
class AnnouncedLate(Input):
    """An outage kept a `cap_change` event from the agent until now."""


@dataclass(frozen=True, slots=True)
class Drift(Input):
    """The State Synchronizer found that the network disagreed with the store as it was at `as_of`."""

    domain: str
    kind: DriftKind
    as_of: float
    network_revision: int = 0
