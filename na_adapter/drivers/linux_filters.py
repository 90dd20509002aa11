"""A flow's packets, in the terms of the kernel's u32 classifier: 32-bit words of the IP header, under masks."""

from collections.abc import Iterator
from ipaddress import ip_network
from itertools import product
from typing import NamedTuple

from na_adapter.rules.flow import Device, Server
from na_adapter.rules.session import Refused, Session

_MAX_PORT_PAIRS = 64
_PROTOCOLS = {"tcp": 6, "udp": 17}


class Key(NamedTuple):
    offset: int
    value: int
    mask: int


class Match(NamedTuple):
    """The packets of one protocol, by `tc`'s name for it, in which all the keys hold."""

    protocol: str
    keys: frozenset[Key]


class _Header(NamedTuple):
    """Where an IP version keeps its fields."""

    protocol: str
    source: int
    destination: int
    transport: int
    length: int


_IPV4, _IPV6 = _Header("ip", 12, 16, 9, 20), _Header("ipv6", 8, 24, 6, 40)
# An offset, the bytes there, and their mask.
_Field = tuple[int, bytes, bytes]
# The ports are where they are looked for only with no IP options, and in a datagram's first fragment.
_PLAIN_IPV4: list[_Field] = [(0, b"\x05", b"\x0f"), (6, b"\0\0", b"\x1f\xff")]

# ARP, and ICMPv6's neighbour solicitations and advertisements.
NEIGHBOUR_DISCOVERY = (
    Match("arp", frozenset({Key(0, 0, 0)})),
    *(Match("ipv6", frozenset({Key(4, 58 << 8, 0xFF00), Key(40, kind << 24, 0xFF000000)})) for kind in (135, 136)),
)


def require_matchable(session: Session) -> None:
    device, server = session.device, session.server
    if not (device and (device.ipv4 or device.ipv6)):
        raise Refused("device: a gateway sees addresses, and no phone number; give the device's ipv4 or ipv6")
    if device.ip_domain:
        raise Refused("device: a gateway cannot tell one address domain from another; remove ip_domain")
    if not any(_addresses(device, server)):
        raise Refused("server: needs an address of the same IP version as the device's")
    if (pairs := len(device.ports or [0]) * len((server and server.ports) or [0])) > _MAX_PORT_PAIRS:
        raise Refused(
            f"ports: the device's and the server's make {pairs} pairs, and this network takes {_MAX_PORT_PAIRS};"
            " name fewer, or none to cover all"
        )


def matches(device: Device, server: Server | None, *, is_uplink: bool) -> Iterator[Match]:
    server_ports, named = (server.ports, server.protocol) if server else ((), None)
    has_ports = bool(device.ports or server_ports)
    transports = [_PROTOCOLS[named]] if named else [*_PROTOCOLS.values()] if has_ports else [0]
    order = 1 if is_uplink else -1
    for (header, addresses), transport, ports in product(
        _addresses(device, server), transports, product(device.ports or [0], server_ports or [0])
    ):
        fields = [*_PLAIN_IPV4] if has_ports and header is _IPV4 else []
        if transport:
            fields.append((header.transport, bytes([transport]), b"\xff"))
        for offset, address in zip((header.source, header.destination), addresses[::order], strict=True):
            if address:
                network = ip_network(address)
                fields.append((offset, network.network_address.packed, network.netmask.packed))
        for offset, port in zip((header.length, header.length + 2), ports[::order], strict=True):
            if port:
                fields.append((offset, port.to_bytes(2), b"\xff\xff"))
        yield Match(header.protocol, _keys(fields))


def _addresses(device: Device, server: Server | None) -> Iterator[tuple[_Header, tuple[str, str | None]]]:
    for header, own, other in (
        (_IPV4, device.ipv4, server and server.ipv4),
        (_IPV6, device.ipv6, server and server.ipv6),
    ):
        if own and (other or server is None):
            yield header, (own, other or None)


def _keys(fields: list[_Field]) -> frozenset[Key]:
    """One key for each word, which is how the kernel gives them back."""
    values, masks = bytearray(_IPV6.length + 4), bytearray(_IPV6.length + 4)
    for offset, value, mask in fields:
        values[offset : offset + len(value)], masks[offset : offset + len(mask)] = value, mask
    words = (
        Key(at, int.from_bytes(values[at : at + 4]), int.from_bytes(masks[at : at + 4]))
        for at in range(0, len(masks), 4)
    )
    return frozenset(each for each in words if each.mask)
