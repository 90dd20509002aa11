"""Which commitments' flows share a device, and whether they share traffic."""

from collections.abc import Iterator
from functools import lru_cache
from ipaddress import ip_network

from na_adapter.rules.booking import Schedule
from na_adapter.rules.flow import Device
from na_adapter.rules.session import Session

_Identity = tuple[str | None, ...]


class FlowsByDevice:
    """Discard a session before its device is changed."""

    def __init__(self) -> None:
        self._commitments: dict[_Identity, dict[str, None]] = {}

    def add(self, session: Session) -> None:
        for identity in _identities(session.device):
            self._commitments.setdefault(identity, {})[session.commitment_id] = None

    def discard(self, session: Session) -> None:
        for identity in _identities(session.device):
            if session.commitment_id in (commitments := self._commitments.get(identity, {})):
                del commitments[session.commitment_id]
                if not commitments:
                    del self._commitments[identity]

    def beside(self, session: Session) -> Iterator[str]:
        """The other commitments of the session's device."""
        for identity in _identities(session.device):
            for commitment_id in self._commitments.get(identity, ()):
                if commitment_id != session.commitment_id:
                    yield commitment_id


@lru_cache(maxsize=1024)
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
        first and second and _share_addresses(first, second) for first, second in ranges
    )


@lru_cache(maxsize=1024)
def _share_addresses(one: str, other: str) -> bool:
    return ip_network(one).overlaps(ip_network(other))


def _share_ports(one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return not (one and other and set(one).isdisjoint(other))
