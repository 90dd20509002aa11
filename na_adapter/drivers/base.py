"""What a driver must do, and what it can count on.

The real APIs (CAMARA QoD, N5, NEF) take no start time and no idempotency key, and a call that times out may still
have worked. So a driver handles one flow's present QoS only, every call must be safe to repeat, and whatever it
needs to find a session again goes into that `Session`, which outlives a crash.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from secrets import token_urlsafe
from typing import Any, Literal, Protocol

from schemas.flow import Device, Server


class Refused(Exception):
    """The network has said no. Asking again will not help."""


class Unavailable(Exception):
    """The network could not be asked, or the outcome is unknown. The same call will be made again."""


@dataclass(slots=True)
class Session:
    """One commitment's flow. A driver keeps `profile` and `confirmed` true, also when a call fails halfway."""

    commitment_id: str
    device: Device | None = None
    server: Server | None = None
    trace_id: str | None = None
    # Unguessable. In a callback's address, it ties what the network holds to this commitment.
    token: str = field(default_factory=lambda: token_urlsafe(18))
    # From before the first `apply` until a `remove` has succeeded: the network may hold something.
    is_open: bool = False
    # What is in force now.
    profile: str | None = None
    # False where the network has accepted the request but does not say whether it is in force.
    confirmed: bool = True
    # The driver's own, as JSON values.
    state: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Report:
    """The network's own word on the session that was asked to carry `about`. `profile` is what it fell back to."""

    kind: Literal["degraded", "restored", "lost"]
    about: str
    reason: str
    profile: str | None = None


class Host(Protocol):
    async def save(self, session: Session) -> None:
        """Return once the session is on disk. Call it before a request whose answer might be lost."""

    def report(self, session: Session, report: Report) -> None:
        """It takes effect after any call that is in progress for the session."""


class Driver(ABC):
    """Calls for one session never overlap, nor do `apply` and `remove` within one lane."""

    def __init__(self, host: Host) -> None:
        self.host = host

    @abstractmethod
    def resume(self, session: Session, profiles: Collection[str]) -> None:
        """Take up, at start, a session that an earlier run has prepared and perhaps applied."""

    @abstractmethod
    async def prepare(self, session: Session, profiles: Collection[str]) -> None:
        """Refuse a flow that this network cannot serve. Install the profiles, so that no later `apply` is slow."""

    @abstractmethod
    async def apply(self, session: Session, profile: str, fallbacks: Sequence[str]) -> None:
        """Put the flow on the profile, whatever it is on now."""

    @abstractmethod
    async def remove(self, session: Session) -> None:
        """Take the flow's QoS off the network. That it is gone already is a success."""

    @abstractmethod
    async def look_up(self, session: Session) -> str | None:
        """The profile that the network holds for the flow."""

    def lane(self, session: Session) -> str:
        """Real cores leak flows when a delete races a create for the same device."""
        return session.device.address if session.device else session.commitment_id

    def loses_message(self) -> bool:
        """Asked for each policy command and each result, so that a simulated path can be lossy."""
        return False
