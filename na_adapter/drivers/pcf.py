"""Npcf_PolicyAuthorization on a PCF (N5, 3GPP TS 29.514), as the specification has it."""

from functools import partial
from typing import Any

from msgspec import to_builtins

from capbroker_runtime import clock
from na_adapter.drivers.base import Host
from na_adapter.drivers.holdings import Holdings, Qos, Resource
from na_adapter.drivers.threegpp import ThreeGppDriver, addresses, filters, same_rates
from na_adapter.rules.session import Refused, Session, Unavailable
from na_adapter.settings import DomainSettings, PcfSettings
from na_adapter.transport.api import Api, Conflict
from na_adapter.transport.connections import Answer, OutcomeUnknown
from na_adapter.transport.documents import Json, member, objects, present, text

# AuthorizationWithRequiredQoS and PatchCorrection. Rates need AltSerReqsWithIndQoS as well.
_FEATURES, _FEATURES_FOR_RATES = "8010000", "808010000"
_ALLOCATED, _FAILED, _QOS_NOTIF = "SUCCESSFUL_RESOURCES_ALLOCATION", "FAILED_RESOURCES_ALLOCATION", "QOS_NOTIF"


class PcfDriver(ThreeGppDriver):
    collection = "/npcf-policyauthorization/v1/app-sessions"
    can_search = False
    concession = f"{_FAILED} is not subscribed to, so a failed allocation only leaves the QoS unconfirmed"
    # How long a delete whose outcome is unknown is given, before it is sent again.
    delete_pause_s = 2.0

    def __init__(self, settings: PcfSettings, domain: DomainSettings, host: Host) -> None:
        api = Api(settings, "npcf-policyauthorization", http2=True, guard=host.require_term)
        super().__init__(settings, api, domain, host)
        self._settings = settings
        # For each token, the count of broken connections when its ID was given.
        self._breaks: dict[str, int] = {}

    async def check(self) -> str:
        answer = await self.api.call("GET", f"{self.collection}/0")
        if answer.status != 404:
            raise self.api.error(answer)
        if answer.body is None:
            raise Refused(f"nothing answers like a PCF under {self.collection}; url must be the API root")
        if answer.headers.get("server", "").startswith("Open5GS") and self._settings.flavor != "open5gs":
            raise Refused('this is Open5GS; set flavor = "open5gs"')
        return "it answers over HTTP/2"

    async def _intend(self, session: Session, qos: Qos) -> Resource:
        """Each unanswered create may have left a session. So the next waits ever longer for a callback to name it."""
        if unanswered := Holdings.of(session).in_doubt:
            last = unanswered[-1]
            last.search_until = last.search_until or clock.now() + 2 ** (len(unanswered) - 1)
            if clock.now() < last.search_until:
                raise Unavailable("a create was not answered; waiting to hear of it before another is sent")
        return await super()._intend(session, qos)

    def _context(self, session: Session, resource: Resource, concedes: bool) -> Json:
        device, (address, _) = session.device, addresses(session)
        assert device is not None
        callback = self._callback_address(resource)
        names = (_QOS_NOTIF, _ALLOCATED) if concedes else (_QOS_NOTIF, _ALLOCATED, _FAILED)
        events = [{"event": each, "notifMethod": "EVENT_DETECTION"} for each in names]
        request = present(
            notifUri=callback,
            suppFeat=_FEATURES_FOR_RATES if self._settings.sends_rates else _FEATURES,
            **({"ueIpv6": address} if ":" in address else {"ueIpv4": address, "ipDomain": device.ip_domain}),
            supi=device.supi,
            gpsi=device.phone_number and f"msisdn-{device.phone_number[1:]}",
            dnn=device.dnn,
            sliceInfo=to_builtins(device.slice),
            evSubsc=self._settings.callbacks and {"notifUri": callback, "events": events},
            medComponents={"1": present(**self._component(session, resource.qos))},
        )
        return {"ascReqData": request}

    async def _create(self, session: Session, resource: Resource) -> None:
        answer = await self._send("POST", self.collection, partial(self._context, session, resource))
        if answer.status == 303:
            await self._recognise(session, answer.headers.get("location", ""))
            raise Conflict("the PCF already holds an equivalent session")
        if answer.ok:
            self._note_created(resource, answer.headers.get("location", ""))
            self._hear_events(resource, member(answer.body, "evsNotif"))
            self._breaks[resource.token] = self.api.connections.breaks
        if answer.status == 404:
            raise Refused(f"the PCF knows no PDU session for {addresses(session)[0]} ({self.api.explain(answer)})")
        if not answer.ok or resource.id is None:
            raise self.api.error(answer)

    async def _recognise(self, session: Session, location: str) -> None:
        """The equivalent session is adopted only if it has the token of one of our unanswered creates."""
        found = Resource(token="", qos=Qos(""), asked_at=0)
        self._note_created(found, location)
        if found.id is None:
            return
        try:
            answer = await self.api.call("GET", self._path(found))
        except OutcomeUnknown as error:
            raise Unavailable(str(error)) from None  # It is not the create that is in doubt.
        for resource in Holdings.of(session).in_doubt:
            if text(answer.body, "ascReqData", "notifUri").endswith(resource.token):
                self._note_created(resource, location)

    async def _read(self, session: Session, resource: Resource) -> bool:
        answer = await self.api.call("GET", self._path(resource))
        if self._is_gone(answer) or _is_anothers(answer, resource):
            return False
        if answer.status == 405:
            raise Unavailable('the PCF does not show its sessions; if it is Open5GS, set flavor = "open5gs"')
        if not (answer.ok and isinstance(answer.body, dict)):
            raise self.api.error(answer)
        self._note_read(session, resource, answer.body)
        return True

    async def _ask_to_change(self, session: Session, resource: Resource, qos: Qos) -> Answer:
        """The whole component, with null for what no longer applies, so that it is safe to repeat."""
        component = {key: value or None for key, value in self._component(session, qos).items()}
        answer = await self.api.call("PATCH", self._path(resource), {"ascReqData": {"medComponents": {"1": component}}})
        self._hear_events(resource, member(answer.body, "evsNotif"))
        return answer

    async def _delete(self, session: Session, resource: Resource) -> None:
        if not await self._needs_delete(session, resource):
            return
        if clock.now() < resource.no_delete_before:
            raise Unavailable("the PCF may still be removing the session, and must not be asked twice")
        # Should the adapter die in mid-call, its successor finds this.
        resource.no_delete_before = clock.now() + self._settings.timeout_s + self.delete_pause_s
        await self._save(session)
        try:
            answer = await self.api.call("POST", f"{self._path(resource)}/delete")
        finally:
            resource.no_delete_before = clock.now() + self.delete_pause_s
        if not answer.ok and not self._is_gone(answer):
            raise self.api.error(answer)

    async def _needs_delete(self, session: Session, resource: Resource) -> bool:
        """An ID that the PCF will not show is deleted once all the same, unless a restart may have passed it on."""
        answer = await self.api.call("GET", self._path(resource))
        if answer.ok and isinstance(answer.body, dict):
            return not _is_anothers(answer, resource)
        if self._has_not_restarted(resource) and not resource.no_delete_before:
            return True
        if self._is_gone(answer):
            return False
        raise self.api.error(answer)

    def _has_not_restarted(self, resource: Resource) -> bool:
        return self._breaks.get(resource.token) == self.api.connections.breaks

    def _drop(self, session: Session, resource: Resource) -> None:
        super()._drop(session, resource)
        self._breaks.pop(resource.token, None)

    def _hear(self, resource: Resource, suffix: str, body: Any) -> None:
        """Open5GS sends a terminate with no body, and free5GC 1.4 one with no suffix."""
        self._note_created(resource, text(body, "evSubsUri") or text(body, "resUri"))
        if suffix == "terminate" or text(body, "termCause"):
            cause = self.api.quotable(text(body, "termCause")) or "no cause given"
            resource.end(f"the PCF terminated the session ({cause})")
        else:
            self._hear_events(resource, body)

    def _hear_events(self, resource: Resource, notification: Any) -> None:
        events = [text(each, "event") for each in objects(notification, "evNotifs")]
        if _ALLOCATED in events:
            reports = objects(notification, "succResourcAllocReports")
            self._note_allocated(resource, text(reports[-1], "altSerReq") if reports else "")
        if _QOS_NOTIF in events:
            self._hear_guarantees(resource, objects(notification, "qncReports"))
        if _FAILED in events:
            reason = f"the PCF reports {_FAILED}"
            statuses = {text(each, "mcResourcStatus") for each in objects(notification, "failedResourcAllocReports")}
            if statuses == {"ACTIVE"}:
                resource.change_failed, resource.reason = True, reason
            else:
                resource.end(reason)

    def _hear_guarantees(self, resource: Resource, reports: list[Json]) -> None:
        for report in reports:
            kind, alternative = text(report, "notifType"), text(report, "altSerReq")
            if alternative or kind in ("GUARANTEED", "NOT_GUARANTEED"):
                self._note_guarantee(resource, kind == "GUARANTEED", alternative)

    def _shows(self, session: Session, document: Any, qos: Qos) -> bool:
        component = member(document, "ascReqData", "medComponents", "1")
        if self._settings.sends_rates:
            return same_rates(component, self._rate_members(session, qos))
        return text(component, "qosReference") == self._settings.name_of(qos.profile)

    def _component(self, session: Session, qos: Qos) -> Json:
        flows = {
            str(number): {"fNum": number, "fDescs": pair, "fStatus": "ENABLED"}
            for number, pair in enumerate(filters(session), 1)
        }
        component = {"medCompN": 1, "medType": self._settings.media_type, "fStatus": "ENABLED", "medSubComps": flows}
        if self._settings.sends_rates:
            return component | self._rate_members(session, qos) | {"altSerReqsData": self._alternative_rates(qos)}
        return component | {
            "qosReference": self._settings.name_of(qos.profile),
            "altSerReqs": [*self._alternatives(qos)],
        }

    def _rate_members(self, session: Session, qos: Qos, shares: int = 1) -> Json:
        up, down = self._rates(qos.profile, shares)
        return {"mirBwUl": up, "mirBwDl": down, "marBwUl": up, "marBwDl": down}


def _is_anothers(answer: Answer, resource: Resource) -> bool:
    """After a restart, the ID may be someone else's."""
    return not (text(answer.body, "ascReqData", "notifUri") or resource.token).endswith(resource.token)
