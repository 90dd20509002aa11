"""One commitment's flow on the network, and what the network can say of it."""

from dataclasses import dataclass
from typing import Any, Literal

from msgspec import Struct

from na_adapter.rules.flow import Device, Server


class Refused(Exception):
    """The network has said no. Asking again will not help."""


class Unavailable(Exception):
    """The network could not be asked, or the outcome is unknown. The same call will be made again."""


class Session(Struct, gc=False, omit_defaults=True):
    """One commitment's flow. A driver keeps `profile` and `confirmed` true, also when a call fails halfway."""

    commitment_id: str
    device: Device | None = None
    server: Server | None = None
    trace_id: str | None = None
    # The span of its last command, under which goes all that the Network Agent says of it.
    traceparent: str | None = None
    # From before the first `apply` until a `remove` has succeeded: the network may hold something.
    is_open: bool = False
    # What is in force now.
    profile: str | None = None
    # False where the network has accepted the request but does not say whether it is in force.
    confirmed: bool = True
    # The driver's own. It comes back from the store as plain JSON values.
    state: dict[str, Any] = {}


@dataclass(frozen=True, slots=True)
class Report:
    """The network's own word on the session that was asked to carry `about`. `profile` is what it fell back to."""

    kind: Literal["degraded", "restored", "lost"]
    about: str
    reason: str
    profile: str | None = None
