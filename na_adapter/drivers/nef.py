"""AsSessionWithQoS on a NEF (3GPP TS 29.122)."""

import json
from contextlib import suppress
from functools import partial
from typing import Any
from urllib.parse import quote

from msgspec import to_builtins

from na_adapter.drivers.base import Host
from na_adapter.drivers.holdings import Qos, Resource
from na_adapter.drivers.threegpp import ThreeGppDriver, addresses, filters, same_rates
from na_adapter.rules.session import Refused, Session
from na_adapter.settings import DomainSettings, NefSettings
from na_adapter.transport.api import Api
from na_adapter.transport.connections import Answer, OutcomeUnknown
from na_adapter.transport.documents import Json, member, objects, present, text
from na_adapter.transport.probing import NOWHERE

_BASE = "/3gpp-as-session-with-qos/v1"
# AlternativeQoS_5G and enNB. Rates need TSC_5G and AltQosWithIndParams_5G as well.
_FEATURES, _FEATURES_FOR_RATES = "410", "c90"
_ENDINGS = ("FAILED_RESOURCES_ALLOCATION", "RELEASE_OF_BEARER", "SESSION_TERMINATION")
# Whether each says that the QoS is met.
_GUARANTEES = {"QOS_GUARANTEED": True, "RECOVERY_OF_BEARER": True, "QOS_NOT_GUARANTEED": False, "LOSS_OF_BEARER": False}
_ALLOCATED = "SUCCESSFUL_RESOURCES_ALLOCATION"
# The NEF has no GET.
_CANNOT_READ = (405, 501)


class NefDriver(ThreeGppDriver):
    concession = "flow descriptions name their protocol, in place of its number"

    def __init__(self, settings: NefSettings, domain: DomainSettings, host: Host) -> None:
        super().__init__(settings, Api(settings, "", http2=False, guard=host.require_term), domain, host)
        self.collection = f"{_BASE}/{quote(settings.scs_as_id, safe='')}/subscriptions"
        self._sends_dnn = settings.send_dnn

    async def check(self) -> str:
        answer = await self.api.call("GET", self.collection)
        if (answer.status == 404 and answer.body is None) or (answer.ok and not await self._is_own_list(answer)):
            raise Refused(f"nothing answers like a NEF under {self.collection}; url must be the API root")
        if answer.status == 404:
            return "it answers 404, which some NEFs do for no subscriptions; if this one does not, check scs_as_id"
        return f"subscriptions held: {len(self._listed(answer))}"

    async def _is_own_list(self, answer: Answer) -> bool:
        """A server that gives a list for a made-up path too is no NEF."""
        if not isinstance(answer.body, list):
            return False
        other = await self.api.call("GET", f"{_BASE}/{NOWHERE}")
        return not (other.ok and isinstance(other.body, list))

    async def _create(self, session: Session, resource: Resource) -> None:
        answer = await self._send("POST", self.collection, partial(self._subscription, session, resource, resource.qos))
        if answer.status == 400 and self._sends_dnn and "dnn" in (reason := self.api.explain(answer)).lower():
            raise Refused(f"{reason}; if this NEF takes no dnn or slice at all, set send_dnn = false")
        if answer.ok:
            self._note_created(resource, answer.headers.get("location") or text(answer.body, "self"))
        if not answer.ok or resource.id is None:
            raise self.api.error(answer)

    async def _search(self, session: Session, resource: Resource) -> None:
        device, _ = addresses(session)
        wanted = json.dumps([{"ipv6Addr" if ":" in device else "ipv4Addr": device}])
        answer = await self.api.call("GET", self.collection, query={"ip-addrs": wanted})
        if answer.status == 400:  # The filter is new in Release 17.
            answer = await self.api.call("GET", self.collection)
        if answer.status in _CANNOT_READ:
            raise Refused(self.api.explain(answer))
        for found in self._listed(answer):
            if text(found, "notificationDestination").endswith(resource.token):
                self._note_created(resource, text(found, "self"))
                if resource.id is None:
                    raise Refused("the NEF lists the subscription without its address")

    async def _read(self, session: Session, resource: Resource) -> bool:
        answer = await self.api.call("GET", self._path(resource))
        if answer.status in _CANNOT_READ:
            return True  # Then only its callbacks can say otherwise.
        if self._is_gone(answer) or _is_anothers(answer, resource):
            return False
        if not (answer.ok and isinstance(answer.body, dict)):
            raise self.api.error(answer)
        self._note_read(session, resource, answer.body)
        return True

    async def _ask_to_change(self, session: Session, resource: Resource, qos: Qos) -> Answer:
        """By PUT: a PATCH cannot empty the list of alternatives, and some NEFs have none."""
        return await self._send("PUT", self._path(resource), partial(self._subscription, session, resource, qos))

    async def _delete(self, session: Session, resource: Resource) -> None:
        """Only a read that shows another's subscription keeps the ID from being deleted."""
        await self._save(session)
        with suppress(OutcomeUnknown):
            if _is_anothers(await self.api.call("GET", self._path(resource)), resource):
                return
        answer = await self.api.call("DELETE", self._path(resource))
        if not answer.ok and not self._is_gone(answer):
            raise self.api.error(answer)

    def _hear(self, resource: Resource, suffix: str, body: Any) -> None:
        self._note_created(resource, text(body, "transaction"))
        for report in objects(body, "eventReports"):
            event, alternative = text(report, "event"), text(report, "appliedQosRef")
            if event in _ENDINGS:
                resource.end(f"the NEF reports {event}")
            elif event in _GUARANTEES:
                self._note_guarantee(resource, _GUARANTEES[event], alternative)
            elif event == _ALLOCATED:
                self._note_allocated(resource, alternative)

    def _shows(self, session: Session, document: Any, qos: Qos) -> bool:
        if self._network.sends_rates:
            return same_rates(member(document, "tscQosReq"), self._rate_members(qos))
        return text(document, "qosReference") == self._network.name_of(qos.profile)

    def _listed(self, answer: Answer) -> list[Json]:
        if not self._is_gone(answer) and not (answer.ok and isinstance(answer.body, list)):
            raise self.api.error(answer)
        return objects(answer.body)

    def _subscription(self, session: Session, resource: Resource, qos: Qos, concedes: bool) -> Json:
        device, (address, _) = session.device, addresses(session)
        assert device is not None
        if self._network.sends_rates:
            wanted = present(tscQosReq=present(**self._rate_members(qos)), altQosReqs=self._alternative_rates(qos))
        else:
            wanted = present(
                qosReference=self._network.name_of(qos.profile), altQoSReferences=[*self._alternatives(qos)]
            )
        return present(
            notificationDestination=self._callback_address(resource),
            supportedFeatures=_FEATURES_FOR_RATES if self._network.sends_rates else _FEATURES,
            **({"ueIpv6Addr": address} if ":" in address else {"ueIpv4Addr": address, "ipDomain": device.ip_domain}),
            **({"dnn": device.dnn, "snssai": to_builtins(device.slice)} if self._sends_dnn else {}),
            flowInfo=[
                {"flowId": number, "flowDescriptions": pair}
                for number, pair in enumerate(filters(session, concedes), 1)
            ],
            events=self._network.callbacks and [_ALLOCATED, *_ENDINGS, *_GUARANTEES],
            **wanted,
        )

    def _rate_members(self, qos: Qos) -> dict[str, str | None]:
        up, down = self._rates(qos.profile)
        return {"reqGbrUl": up, "reqGbrDl": down, "reqMbrUl": up, "reqMbrDl": down}


def _is_anothers(answer: Answer, resource: Resource) -> bool:
    """After a restart, the ID may be someone else's."""
    return not (text(answer.body, "notificationDestination") or resource.token).endswith(resource.token)
