"""What a driver must do, and what it can count on.

The real APIs (CAMARA QoD, N5, NEF) take no start time and no idempotency key, and a call that times out may still
have worked. So a driver handles one flow's present QoS only, every call must be safe to repeat, and whatever it
needs to find a session again goes into that `Session`, which outlives a crash.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from contextlib import AsyncExitStack
from typing import Protocol

from na_adapter.rules.session import Report, Session
from na_adapter.transport.listeners import Listeners


class Host(Protocol):
    def require_term(self) -> None:
        """Raise `Unavailable` if the domain may have another owner by now. Ask right before each request."""

    async def save(self, session: Session) -> None:
        """Return once the session is on disk. Call it before a request whose answer might be lost."""

    async def review(self, session: Session) -> None:
        """Save what a callback has said, and have `look_up` called after any call that is in progress."""

    def doubt_catalogue(self) -> None:
        """Have `read_catalogue` called soon."""

    def report_leak(self, session: Session, reason: str, profile: str | None, session_id: str | None = None) -> None:
        """Tell the operator that the network may hold something which no commitment wants."""


class Driver(ABC):
    """Calls for one session never overlap, nor do `apply`, `remove` and `look_up` within one lane."""

    def __init__(self, host: Host) -> None:
        self.host = host

    async def open(self, listeners: Listeners, resources: AsyncExitStack) -> None:  # noqa: B027
        """Take what is needed of this machine, once all is resumed. It must not wait for a network that is down."""

    async def follow_capacity(self, amount_now: Callable[[str], float]) -> None:  # noqa: B027
        """Runs from `open` to the end of the term, for a network whose size the driver sets itself."""

    async def aclose(self) -> None:  # noqa: B027
        """Close the connections. What the network holds stays there."""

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
    async def check(self) -> str:
        """Try the address and the credentials, changing nothing, and say what was found."""

    async def look_up(self, session: Session) -> Report | None:
        """Bring an open session up to date with the network, and return what the Network Agent has yet to hear."""
        return None

    def next_look_s(self, session: Session) -> float | None:
        """How soon an open session needs `look_up`. None if the network never acts by itself."""
        return None

    def ends_at(self, session: Session) -> float | None:
        """When the network will end the session's QoS by itself, if it has said so."""
        return None

    def lapse(self, session: Session) -> Report | None:
        """Give up what is past `ends_at`, without asking the network. Another call may be in progress."""
        return None

    def expects_strays(self, session: Session) -> bool:
        """Whether an earlier owner's call may yet take effect. Then the session is looked up even after `remove`."""
        return False

    async def read_catalogue(self) -> Collection[str] | None:
        """The profiles that the network offers. None if it does not say."""
        return None

    def overlaps(self, session: Session, other: Session) -> bool:
        """Whether the network could not tell apart these two flows of one device."""
        return False

    def lane(self, session: Session) -> str:
        """Real cores leak flows when a delete races a create for the same device."""
        return session.device.address if session.device else session.commitment_id

    def loses_message(self) -> bool:
        """Asked for each policy command and each result, so that a simulated path can be lossy."""
        return False
