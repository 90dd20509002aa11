"""CAMARA Quality on Demand 0.10 to 1.1. A session cannot be changed, ends by itself, and blocks an overlapping one."""

from collections.abc import Collection
from math import ceil
from typing import Any

from capbroker_runtime import clock
from na_adapter.drivers.base import Host
from na_adapter.drivers.holdings import Holdings, Qos, Resource
from na_adapter.drivers.qod_catalogue import Catalogue
from na_adapter.drivers.qod_check import check_sessions, check_without_token
from na_adapter.drivers.remote import RemoteDriver
from na_adapter.rules.caution import Caution
from na_adapter.rules.overlaps import share_traffic
from na_adapter.rules.session import Refused, Session, Unavailable
from na_adapter.settings import DomainSettings, QodSettings
from na_adapter.transport.api import Api
from na_adapter.transport.connections import Answer, OutcomeUnknown
from na_adapter.transport.documents import Json, member, number, objects, present, text, timestamp

_PATHS = {"0.10": "/qod/v0", "0.11": "/quality-on-demand/v0.11", "1": "/quality-on-demand/v1"}
_SCOPES = [
    f"quality-on-demand:sessions:{each}" for each in ("create", "read", "update", "delete", "retrieve-by-device")
]
_GRANT_POLL_S = (0.1, 1.0)
# A session that can be extended no further is replaced once it has no more than this left.
_LAST_S = 10.0
# The most that version 0.10 takes.
_MAX_EXTENSION_S = 86399


class QodDriver(RemoteDriver):
    def __init__(self, settings: QodSettings, domain: DomainSettings, host: Host) -> None:
        # Version 0.10 has no scopes for a client's own token, cannot list sessions, and insists on `device`.
        self._is_early = settings.version == "0.10"
        scope = "" if self._is_early else " ".join([*_SCOPES, "qos-profiles:read"])
        super().__init__(settings, Api(settings, scope, http2=False, guard=host.require_term), domain, host)
        self._settings = settings
        self._base = _PATHS[settings.version] if settings.path is None else settings.path
        self.collection = f"{self._base}/sessions"
        self.can_search = not self._is_early
        usual = "token" if settings.has_device_tokens and not self._is_early else "device"
        self._names_device = (settings.identify or usual) == "device"
        self._catalogue = Catalogue(self.api, settings, self._base)

    async def prepare(self, session: Session, profiles: Collection[str]) -> None:
        if session.server is None:
            raise Refused("server: Quality on Demand needs the application server's address; add server.ipv4 or .ipv6")

    def overlaps(self, session: Session, other: Session) -> bool:
        return share_traffic(session, other, by_protocol=False)

    async def read_catalogue(self) -> Collection[str] | None:
        active = await self._catalogue.read()
        return None if active is None else [each for each in self._profiles if self._settings.name_of(each) in active]

    async def check(self) -> str:
        if self._settings.has_device_tokens:
            await check_without_token(self.api, self._base)
            raise Caution("the client is known, but with no device's token neither path nor catalogue can be tried")
        try:
            offered = await self.read_catalogue()
        except (Refused, Unavailable):  # What is wrong with the sessions' API says more.
            await check_sessions(self.api, self._base, can_list=self.can_search, has_catalogue=False)
            raise
        oddity = await check_sessions(self.api, self._base, can_list=self.can_search, has_catalogue=offered is not None)
        if offered is None:
            found = "its catalogue cannot be read, so every profile is offered"
        elif not offered:
            raise Refused("the catalogue offers none of the profiles; give their names on the network in `names`")
        else:
            missing = ", ".join(each for each in self._profiles if each not in offered)
            found = f"its catalogue does not offer {missing}" if missing else "its catalogue offers every profile"
        cautions = [oddity] if oddity else []
        for profile, needs in self._profiles.items():
            cautions += (
                f"{profile} {each}" for each in self._catalogue.shortfalls(self._settings.name_of(profile), needs)
            )
        if not self._names_device:
            cautions.append("there is one token, so every flow is put on that token's device, whichever it names")
        if cautions:
            raise Caution("; ".join([*cautions, found]))
        return found

    async def _intend(self, session: Session, qos: Qos) -> Resource:
        resource = await super()._intend(session, qos)
        if not self.can_search:
            return resource
        try:
            resource.not_ours = [text(each, "sessionId") for each in await self._list(session)]
        except (Refused, OutcomeUnknown):  # The list serves only to find a create whose answer is lost.
            resource.knows_others = False
        return resource

    async def _create(self, session: Session, resource: Resource) -> None:
        name = self._settings.name_of(resource.qos.profile)
        body = present(
            **self._subject(session),
            **_flow(session),
            qosProfile=name,
            duration=self._catalogue.allowed_duration_s(name, self._settings.duration_s),
            **self._sink(resource),
        )
        answer = await self._call(session, "POST", self.collection, body)
        if not answer.ok or not text(answer.body, "sessionId"):
            if text(answer.body, "code").endswith("QOS_PROFILE_NOT_APPLICABLE"):
                self.host.doubt_catalogue()
            raise self.api.error(answer)
        self._note(resource, answer.body)

    async def _search(self, session: Session, resource: Resource) -> None:
        known = {*resource.not_ours, *(each.id for each in Holdings.of(session).resources)}
        for found in await self._list(session):
            if text(found, "sink"):
                is_ours = text(found, "sink").endswith(resource.token)  # Another replica may have another address.
            elif resource.is_stray:
                continue  # By now, one that looks the same is more likely the device's next job.
            else:
                # With no token to go by, ours is the one that is new since we asked, and is just what we asked for.
                is_ours = text(found, "qosProfile") == self._settings.name_of(resource.qos.profile) and all(
                    _normal(found.get(key)) == _normal(value) for key, value in _flow(session).items()
                )
                if is_ours and not resource.knows_others and text(found, "sessionId") not in known:
                    raise Refused("one like it is listed, but may be another program's")
            if is_ours and text(found, "sessionId") not in known:
                self._note(resource, found)
                return

    async def _read(self, session: Session, resource: Resource) -> bool:
        answer = await self._call(session, "GET", self._path(resource))
        if self._is_gone(answer):
            return False
        if not answer.ok or not text(answer.body, "qosStatus"):
            raise self.api.error(answer)
        self._note(resource, answer.body)
        if resource.status == "requested" and clock.now() > resource.asked_at + self._settings.confirm_s:
            resource.end(f"the session was still REQUESTED after {self._settings.confirm_s:g} s")
        return True

    async def _delete(self, session: Session, resource: Resource) -> None:
        await self._save(session)
        answer = await self._call(session, "DELETE", self._path(resource))
        if not answer.ok and not self._is_gone(answer):
            error = self.api.error(answer)
            resource.is_doomed = not isinstance(error, Refused)
            raise error

    async def _await_grant(self, session: Session, resource: Resource) -> None:
        pause_s = _GRANT_POLL_S[0]
        while resource.status == "requested":
            await self._await_callback(resource, pause_s)
            pause_s = min(pause_s * 2, _GRANT_POLL_S[1])
            if resource.is_live and not await self._read(session, resource):
                resource.vanish()

    async def _keep_alive(self, session: Session, resource: Resource) -> None:
        """The resource has just been read, so an extension whose answer was lost is not made twice."""
        expires_at = resource.expires_at
        if expires_at is None or resource.extend_at is None or clock.now() < resource.extend_at:
            return
        more_s = min(max(1, ceil(self._settings.duration_s - (expires_at - clock.now()))), _MAX_EXTENSION_S)
        answer = await self._call(
            session, "POST", f"{self._path(resource)}/extend", {"requestedAdditionalDuration": more_s}
        )
        if answer.ok and text(answer.body, "qosStatus"):
            self._note(resource, answer.body)
        elif isinstance(error := self.api.error(answer), Unavailable) or answer.status in (404, 409):
            raise error  # The next look-up finds out what has become of it.
        if resource.expires_at != expires_at:
            return
        # It has reached the profile's longest duration, which the network does not say in so many words.
        resource.extend_at = (clock.now() + expires_at) / 2
        if expires_at - clock.now() <= _LAST_S:
            resource.is_doomed = True
            try:
                await self._put(session, resource.qos)
            except Refused as refusal:
                Holdings.of(session).loss = f"the session ran out, and could not be replaced: {refusal}"

    def _hear(self, resource: Resource, suffix: str, body: Any) -> None:
        event = member(body, "data")
        if text(event, "sessionId") and resource.id in (None, text(event, "sessionId")):
            self._note(resource, event)

    def _note(self, resource: Resource, info: Json) -> None:
        """Take in a `SessionInfo`, or an event's data. A status only ever moves forward."""
        resource.id, resource.not_ours = resource.id or text(info, "sessionId"), []
        if text(info, "qosStatus") == "UNAVAILABLE":
            why = self.api.quotable(text(info, "statusInfo")) or "no reason given"
            resource.end(f"the network made the session UNAVAILABLE ({why})")
        elif text(info, "qosStatus") == "AVAILABLE":
            resource.confirm()
            expires_at, duration_s = _moment(info, "expiresAt"), number(info, "duration")
            if expires_at is None and duration_s:
                expires_at = (_moment(info, "startedAt") or resource.asked_at) + duration_s
            if expires_at and expires_at != resource.expires_at:
                resource.expires_at, resource.extend_at = expires_at, (clock.now() + expires_at) / 2

    async def _list(self, session: Session) -> list[Json]:
        answer = await self._call(session, "POST", f"{self._base}/retrieve-sessions", self._subject(session))
        if not answer.ok or not isinstance(answer.body, list):
            raise Refused(self.api.explain(answer)) if answer.status == 501 else self.api.error(answer)
        return [each for each in objects(answer.body) if text(each, "sessionId")]

    async def _call(self, session: Session, method: str, path: str, body: Json | None = None) -> Answer:
        return await self.api.call(method, path, body, device=_login_hint(session))

    def _subject(self, session: Session) -> Json:
        return {"device": _device(session)} if self._names_device else {}

    def _sink(self, resource: Resource) -> Json:
        if self._settings.callbacks is None:
            return {}
        address = f"{self._settings.callbacks.url}/{resource.token}"
        return {"webhook": {"notificationUrl": address}} if self._is_early else {"sink": address}


def _login_hint(session: Session) -> str:
    """The number comes first: a token outlasts an address, which may pass to another device."""
    device = session.device
    assert device is not None
    if device.phone_number:
        return f"tel:{device.phone_number}"
    if device.public_ipv4 and device.public_port:
        return f"ipport:{device.public_ipv4}:{device.public_port}"
    return f"ipport:{device.public_ipv4 or device.ipv4 or f'[{device.ipv6}]'}"


def _moment(info: Json, key: str) -> float | None:
    """Version 0.10 gives seconds since 1970."""
    return number(info, key) or timestamp(info, key)


def _device(session: Session) -> Json:
    device = session.device
    assert device is not None
    ipv4 = None
    if device.ipv4 or (device.public_ipv4 and device.public_port):
        public = device.public_ipv4 or device.ipv4
        ipv4 = present(publicAddress=public, privateAddress=device.ipv4, publicPort=device.public_port)
    return present(phoneNumber=device.phone_number, ipv4Address=ipv4, ipv6Address=device.ipv6)


def _flow(session: Session) -> Json:
    device, server = session.device, session.server
    assert device is not None
    assert server is not None
    return {
        "applicationServer": present(ipv4Address=server.ipv4, ipv6Address=server.ipv6),
        "applicationServerPorts": present(ports=list(server.ports)),
        "devicePorts": present(ports=list(device.ports)),
    }


def _normal(part: object) -> Json:
    """A provider may echo an absent member as an empty one."""
    return present(**part) if isinstance(part, dict) else {}
