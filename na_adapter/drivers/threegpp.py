"""What N5 and the NEF have in common: packet filters, QoS by name or by rates, and changes that are read back."""

import time
from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping
from itertools import product
from typing import Any
from urllib.parse import unquote

from capbroker_runtime.telemetry.logs import log
from na_adapter.drivers.base import Host
from na_adapter.drivers.holdings import Holdings, Qos, Resource, Shortfall
from na_adapter.drivers.remote import RemoteDriver
from na_adapter.rules.overlaps import share_traffic
from na_adapter.rules.session import Refused, Session, Unavailable
from na_adapter.settings import DOWNLINK, UPLINK, DomainSettings, ThreeGppSettings
from na_adapter.transport.api import Api
from na_adapter.transport.connections import Answer, OutcomeUnknown
from na_adapter.transport.documents import Json, present

# Both APIs insist on a callback address. With no listener they get the discard port of their own machine.
_NOWHERE = "http://127.0.0.1:9"
_PROTOCOLS = {None: "ip", "tcp": "6", "udp": "17"}
# The server does not take a change in this form. That says nothing about the QoS.
_CANNOT_CHANGE = (400, 404, 405, 415, 501)
# The server has found fault with a request's form, and has done nothing.
_MALFORMED = (400, 422)


class ThreeGppDriver(RemoteDriver):
    max_port_pairs = 64
    # What differs in the form of a request that is tried where the standard one is turned down.
    concession: str

    def __init__(self, settings: ThreeGppSettings, api: Api, domain: DomainSettings, host: Host) -> None:
        super().__init__(settings, api, domain, host)
        self._hears_allocations = settings.callbacks is not None
        self._concedes = False

    @abstractmethod
    async def _ask_to_change(self, session: Session, resource: Resource, qos: Qos) -> Answer: ...

    @abstractmethod
    def _shows(self, session: Session, document: Any, qos: Qos) -> bool:
        """Whether the resource, as the network returns it, has that QoS."""

    async def prepare(self, session: Session, profiles: Collection[str]) -> None:
        if (pairs := len(filters(session))) > self.max_port_pairs:
            raise Refused(
                f"ports: the device's and the server's make {pairs} pairs, and this network takes"
                f" {self.max_port_pairs}; name fewer, or none to cover all"
            )

    def overlaps(self, session: Session, other: Session) -> bool:
        return share_traffic(session, other, by_protocol=True)

    def _serves(self, resource: Resource, qos: Qos) -> bool:
        return resource.qos == qos and not (resource.changing_to or resource.change_failed)

    async def _change(self, session: Session, resource: Resource, qos: Qos) -> bool:
        before = resource.model_copy()
        # From here on callbacks are taken to concern the new QoS, as they may overtake the answer.
        resource.changing_to, resource.status, resource.change_failed = qos, "accepted", False
        resource.shortfall = None
        await self._save(session)
        try:
            answer = await self._ask_to_change(session, resource, qos)
            if not answer.ok and answer.status not in _CANNOT_CHANGE:
                raise self.api.error(answer)
        except OutcomeUnknown:
            if not resource.is_live or resource.change_failed:  # A callback has said what the answer did not.
                raise Refused(resource.reason) from None
            raise
        except (Refused, Unavailable):
            resource.changing_to, resource.shortfall = before.changing_to, resource.shortfall or before.shortfall
            if before.status == "confirmed":
                resource.confirm()
            raise
        # Cores have answered 200 to a change that they ignored.
        return answer.ok and await self._read(session, resource) and resource.changing_to is None

    async def _send(self, method: str, path: str, body: Callable[[bool], Json]) -> Answer:
        """`body` makes the request, with or without the `concession`. Once that has helped, it is always made."""
        answer = await self.api.call(method, path, first := body(self._concedes))
        if answer.status not in _MALFORMED or (second := body(True)) == first:
            return answer
        retried = await self.api.call(method, path, second)
        if retried.ok and not self._concedes:
            self._concedes = True
            log.warning(
                "the network turns down a standard request", reason=self.api.explain(answer), now=self.concession
            )
        return retried

    async def _await_grant(self, session: Session, resource: Resource) -> None:
        """Silence is no refusal: many cores never send the event. The QoS then stays unconfirmed."""
        deadline = time.monotonic() + (self._network.confirm_s if self._hears_allocations else 0)
        while resource.status == "accepted" and not resource.change_failed and time.monotonic() < deadline:
            await self._await_callback(resource, deadline - time.monotonic())

    async def _keep_alive(self, session: Session, resource: Resource) -> None:
        if resource.change_failed:  # Too late to refuse the switch, and the flow is not on what was promised.
            resource.end(resource.reason)
            Holdings.of(session).note_loss(resource)

    def _note_created(self, resource: Resource, address: str) -> None:
        """`address` is the resource's own, or its event subscription's."""
        name = address.partition("?")[0].rstrip("/").removesuffix("/events-subscription").rpartition("/")[2]
        if name.strip(".") and name.isprintable():
            resource.id = resource.id or unquote(name)
        if resource.id and resource.status == "requested":
            resource.status = "accepted"

    def _note_read(self, session: Session, resource: Resource, document: Any) -> None:
        if resource.changing_to and self._shows(session, document, resource.changing_to):
            resource.qos, resource.changing_to = resource.changing_to, None
        elif not (resource.changing_to or self._shows(session, document, resource.qos)):
            # A change that was given up on has landed after all. Saying so has the State Synchronizer mend it.
            shown = (qos for qos in map(Qos, self._profiles) if self._shows(session, document, qos))
            resource.qos = next(shown, resource.qos)

    def _note_allocated(self, resource: Resource, alternative: str) -> None:
        """This may arrive after a later event, so it never lifts a shortfall."""
        if alternative and resource.status != "confirmed" and not resource.shortfall:
            self._note_guarantee(resource, False, alternative)
        resource.confirm()

    def _note_guarantee(self, resource: Resource, is_met: bool, alternative: str) -> None:
        """An alternative that is named is the one in force, whatever else the event says."""
        qos, name_of = resource.changing_to or resource.qos, self._network.name_of
        if alternative == name_of(qos.profile) or (is_met and not alternative):
            resource.shortfall = None
        elif not alternative:
            resource.shortfall = Shortfall(None)
        elif fallback := next((each for each in qos.fallbacks if name_of(each) == alternative), None):
            resource.shortfall = Shortfall(fallback)
        # Any other name is from the list of a profile that the flow has left.

    def _callback_address(self, resource: Resource) -> str:
        return f"{self._network.callbacks.url if self._network.callbacks else _NOWHERE}/{resource.token}"

    def _alternatives(self, qos: Qos) -> dict[str, str]:
        """Each name on the network once, best first, with its profile."""
        named: dict[str, str] = {}
        for profile in (qos.profile, *qos.fallbacks):
            named.setdefault(self._network.name_of(profile), profile)
        return dict(list(named.items())[1:])

    def _alternative_rates(self, qos: Qos) -> list[Json]:
        rates = {name: self._rates(profile) for name, profile in self._alternatives(qos).items()}
        return [present(altQosParamSetRef=name, gbrUl=up, gbrDl=down) for name, (up, down) in rates.items()]

    def _rates(self, profile: str, shares: int = 1) -> tuple[str | None, str | None]:
        needs = self._profiles[profile]
        return bit_rate(needs.get(UPLINK, 0) / shares), bit_rate(needs.get(DOWNLINK, 0) / shares)


def bit_rate(mbps: float) -> str | None:
    """A `BitRate` of TS 29.571, in whole numbers, as not every core reads a fraction."""
    kbps = max(1, round(mbps * 1000))
    return None if not mbps else f"{kbps} Kbps" if kbps % 1000 else f"{kbps // 1000} Mbps"


def same_rates(document: Any, wanted: Mapping[str, str | None]) -> bool:
    """A server may return a rate in another unit."""
    return isinstance(document, dict) and all(_bps(document.get(key)) == _bps(rate) for key, rate in wanted.items())


def _bps(rate: object) -> int | None:
    try:
        amount, unit = str(rate).split()
        return round(float(amount) * 1000.0 ** ("bps", "Kbps", "Mbps", "Gbps", "Tbps").index(unit))
    except (ValueError, OverflowError):
        return None


def addresses(session: Session) -> tuple[str, str]:
    """The device's and the server's, of one family."""
    device, server = session.device, session.server
    assert device is not None
    if not (device.ipv4 or device.ipv6):
        raise Refused("device: this network finds a device by its address, not its phone number; add ipv4 or ipv6")
    for near, far in (device.ipv4, server.ipv4 if server else "any"), (device.ipv6, server.ipv6 if server else "any"):
        if near and far:
            return near, far
    raise Refused("server: has no address of the same IP version as the device's; add one")


def filters(session: Session, names_protocol: bool = False) -> list[list[str]]:
    """A downlink and an uplink filter for each pair of ports, as lists of ports are not portable."""
    assert session.device is not None
    device, server = addresses(session)
    name = session.server.protocol if session.server else None
    protocol = name if name and names_protocol else _PROTOCOLS[name]
    near = [f"{device} {port}" for port in session.device.ports] or [device]
    far = [f"{server} {port}" for port in (session.server.ports if session.server else ())] or [server]
    return [
        [f"permit out {protocol} from {there} to {here}", f"permit in {protocol} from {here} to {there}"]
        for here, there in product(near, far)
    ]
