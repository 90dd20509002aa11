"""What a real network holds, or may hold, for one commitment. It is stored in `Session.state`, so this is a format."""

from typing import Literal, NamedTuple

from pydantic import BaseModel

from na_adapter.rules.session import Session

VANISHED = "the session has vanished from the network"


class Qos(NamedTuple):
    profile: str
    fallbacks: tuple[str, ...] = ()


class Shortfall(NamedTuple):
    """The network is not meeting the profile. It may be meeting a fallback."""

    fallback: str | None


class Resource(BaseModel):
    """A QoD session, an N5 application session or a NEF subscription. It is stored before it is asked for."""

    token: str
    qos: Qos
    asked_at: float
    # None until the network has been seen to hold it.
    id: str | None = None
    # `accepted` is as far as it gets on a network that never confirms. Nothing leaves `ended`.
    status: Literal["requested", "accepted", "confirmed", "ended"] = "requested"
    reason: str = ""
    shortfall: Shortfall | None = None

    # Of a create with no known outcome: whether it may be carried out yet, and when the search for it ends.
    may_land: bool = True
    search_until: float | None = None
    is_reported: bool = False
    # Of one that an earlier owner sent, who may have been frozen on the way: nothing waits for it once it `is_stray`,
    # but it is watched for until this time.
    watch_until: float = 0
    is_stray: bool = False
    # QoD: the device's sessions from before the create, none of which can be this one.
    not_ours: list[str] = []
    # False if those could not be listed. Then only its token can tell this one from another program's.
    knows_others: bool = True

    # A change that was asked for, and has not been seen in force.
    changing_to: Qos | None = None
    # The network could not carry out a change, and has kept the QoS from before it.
    change_failed: bool = False

    # A delete is under way, so its end is no news.
    is_doomed: bool = False
    no_delete_before: float = 0
    # Open5GS: the PDU session that the ID belonged to when it was ours, and whether we have been given it anew.
    owner: str | None = None
    is_reassigned: bool = False
    # QoD.
    expires_at: float | None = None
    extend_at: float | None = None
    # An extension has no known outcome, so the session may last past `expires_at`.
    may_be_extended: bool = False

    @property
    def is_live(self) -> bool:
        return self.id is not None and self.status != "ended"

    @property
    def is_awaited(self) -> bool:
        return self.may_land and not (self.is_reported or self.is_stray)

    def has_expired(self, now: float) -> bool:
        return self.expires_at is not None and self.expires_at <= now

    def vanish(self) -> None:
        """The network denies holding it. A gateway may be the one that says so, so it is still to be deleted."""
        self.is_doomed = True
        self.end(VANISHED)

    def end(self, reason: str) -> None:
        if self.status != "ended":
            self.status, self.reason = "ended", reason

    def confirm(self) -> None:
        if self.status != "ended":
            self.status = "confirmed"


class Holdings(BaseModel):
    # Oldest first. There is more than one only around a switch, or after a lost answer.
    resources: list[Resource] = []
    # What the Network Agent believes: the last QoS that was applied, and what has been reported of it since.
    applied: Qos | None = None
    told: Shortfall | None = None
    # Why the network says that it has ended the QoS, or since when that has been missing without a word.
    loss: str | None = None
    missing_since: float | None = None
    # When a session last vanished without a word.
    vanished_at: float = 0
    # The network has asked not to hear of this profile again before that time.
    postponed: tuple[str, float] | None = None

    @classmethod
    def of(cls, session: Session) -> "Holdings":
        holdings = session.state.get("holdings", {})
        if not isinstance(holdings, cls):
            holdings = session.state["holdings"] = cls.model_validate(holdings)
        return holdings

    @property
    def live(self) -> list[Resource]:
        return [each for each in self.resources if each.is_live]

    @property
    def in_doubt(self) -> list[Resource]:
        return [each for each in self.resources if each.id is None]

    @property
    def in_force(self) -> Resource | None:
        return next((each for each in reversed(self.live) if each.status != "requested"), None)

    def note_loss(self, resource: Resource) -> None:
        if resource.status == "ended" and not resource.is_doomed:
            self.loss = resource.reason
