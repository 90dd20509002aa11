"""A commitment's link to one domain: what that Network Agent has been told, and what it has said.

Links are stored inside the record, so their fields are a format.
"""

from typing import Literal

from msgspec import Struct

from broker.model.plan import Address, ByPhase
from capbroker_schemas.network import Action


class Enforcement(Struct, frozen=True, gc=False):
    status: Literal["none", "pending", "reserved", "applied", "released"] = "none"
    profile: str | None = None
    confirmed: bool = False


class Policy(Struct, frozen=True, gc=False):
    """The newest policy command."""

    revision: int
    action: Action
    issued_at: float
    not_after: float | None
    # None once no answer is awaited.
    resend_at: float | None
    attempts: int = 1
    # Why the Network Agent could not carry it out so far.
    obstacle: str | None = None
    # Of the command as it was sent. A resend must be the same, or else take a new revision.
    checksum: int | None = None


class Issued(Struct, frozen=True, gc=False, array_like=True):
    """How a command's schedule began. A report that names only the revision concerns this."""

    revision: int
    profile: str
    phase: str | None = None


class Risk(Struct, frozen=True, gc=False, omit_defaults=True):
    """A phase that cannot have its profile from some time on. It has `options` where a reported drop is the cause."""

    phase: str
    since: float
    reason: str
    options: list[str] | None = None


class Link(Struct, omit_defaults=True):
    # The envelope that the domain was admitted against.
    envelope_id: str
    domain: str = "default"
    # The device of the newest command.
    device: Address = None

    policy: Policy | None = None
    # The newest command no longer says what is wanted, and the next is not yet sent.
    owed: bool = False
    # The last few commands.
    issued: tuple[Issued, ...] = ()
    accepted_revision: int = 0
    # What the Network Agent last said that it holds. `enforcement` hides this while a command is on its way.
    holds: Literal["none", "reserved", "applied", "released"] = "none"
    enforcement: Enforcement = Enforcement()

    # What the Network Agent says that it cannot carry.
    barred: ByPhase = {}
    # The choices to blame for its refusals. They are no longer offered, but the agent may try them again.
    refused: ByPhase = {}
    # From the newest standing, where the Network Agent sends them.
    serial: int = 0
    risk: Risk | None = None
    drop_at: float | None = None
    # A Network Agent that takes a schedule only whole is not told of this phase and later ones, which it has refused.
    cut_before: str | None = None
    # While no command may be sent, when the domain is next told which phase runs.
    leave_at: float | None = None

    @property
    def in_flight(self) -> bool:
        return self.policy is not None and self.policy.resend_at is not None

    @property
    def in_step(self) -> bool:
        """Whether the Network Agent has accepted what is wanted now."""
        return not self.owed and (self.policy is None or self.policy.resend_at is None)

    @property
    def resend_at(self) -> float | None:
        return self.policy.resend_at if self.policy and not self.owed else None

    @property
    def may_carry(self) -> bool:
        """Whether a flow may be in force there."""
        was_asked = self.policy is not None and self.policy.action in (Action.ACTIVATE, Action.SWITCH)
        return was_asked or self.holds == "applied"

    @property
    def is_let_go(self) -> bool:
        return self.policy is not None and self.policy.action is Action.RELEASE
