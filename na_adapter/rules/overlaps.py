"""Which commitments' flows share a device, and whether they share traffic."""

from collections.abc import Iterator
from ipaddress import ip_network

from na_adapter.rules.booking import Schedule
from na_adapter.rules.flow import Device
from na_adapter.rules.session import Session

_Identity = tuple[str | None, ...]


class FlowsByDevice:
    def __init__(self) -> None:
        self._sessions: dict[_Identity, dict[str, Session]] = {}
        self._identities: dict[str, list[_Identity]] = {}

    def add(self, session: Session) -> None:
        self.discard(session.commitment_id)
        self._identities[session.commitment_id] = _identities(session.device)
        for identity in self._identities[session.commitment_id]:
            self._sessions.setdefault(identity, {})[session.commitment_id] = session

    def discard(self, commitment_id: str) -> None:
        for identity in self._identities.pop(commitment_id, ()):
            del self._sessions[identity][commitment_id]
            if not self._sessions[identity]:
                del self._sessions[identity]

    def beside(self, session: Session) -> Iterator[Session]:
        """The other flows of the session's device."""
        shared = (
            each for identity in _identities(session.device) for each in self._sessions.get(identity, {}).values()
        )
        return (each for each in shared if each.commitment_id != session.commitment_id)


def _identities(device: Device | None) -> list[_Identity]:
    if device is None:
        return []
    # A private IPv4 address names a device only within its address domain.
    names = [(device.ipv4, device.ip_domain), (device.ipv6,), (device.phone_number,)]
    return [name for name in names if name[0]]


def share_time(one: Schedule, other: Schedule) -> bool:
    return any(first.start < second.end and second.start < first.end for first in one for second in other)


def share_traffic(one: Session, other: Session, *, by_protocol: bool) -> bool:
    """Whether some packet of a device would match both flows. What a flow leaves open matches everything."""
    if one.device and other.device and not _share_ports(one.device.ports, other.device.ports):
        return False
    if not (one.server and other.server):
        return True
    if by_protocol and {one.server.protocol, other.server.protocol} == {"tcp", "udp"}:
        return False
    ranges = (one.server.ipv4, other.server.ipv4), (one.server.ipv6, other.server.ipv6)
    return _share_ports(one.server.ports, other.server.ports) and any(
        first and second and ip_network(first).overlaps(ip_network(second)) for first, second in ranges
    )


def _share_ports(one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return not (one and other and set(one).isdisjoint(other))
