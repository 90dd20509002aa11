"""The two ends of the traffic that a commitment covers."""

from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from capbroker_schemas.fields import OMIT_NONE, Label, Request


@lru_cache(maxsize=4096)
def _canonical(value: str, kind: type[IPv4Address | IPv4Network | IPv6Address | IPv6Network]) -> str:
    """One spelling for each address, so that equal addresses compare equal."""
    try:
        if "%" not in value:  # A zone means nothing beyond one host, and may hold any text.
            return str(kind(value))
    except ValueError:
        pass
    example = {
        IPv4Address: "an IPv4 address, such as 192.0.2.7",
        IPv4Network: "an IPv4 network with no host bits, such as 192.0.2.0/24",
        IPv6Address: "an IPv6 address, such as 2001:db8::7",
        IPv6Network: "an IPv6 network with no host bits, such as 2001:db8::/64",
    }
    raise ValueError(f"must be {example[kind]}")


_Address = Annotated[str, Field(max_length=64)]
IPv4 = Annotated[_Address, AfterValidator(lambda value: _canonical(value, IPv4Address))]
IPv6 = Annotated[_Address, AfterValidator(lambda value: _canonical(value, IPv6Address))]
IPv4Range = Annotated[_Address, AfterValidator(lambda v: _canonical(v, IPv4Network if "/" in v else IPv4Address))]
IPv6Range = Annotated[_Address, AfterValidator(lambda v: _canonical(v, IPv6Network if "/" in v else IPv6Address))]
Port = Annotated[int, Field(strict=True, ge=1, le=65535)]
Ports = Annotated[
    tuple[Port, ...],
    Field(max_length=64, exclude_if=lambda ports: not ports),
    AfterValidator(lambda ports: tuple(sorted(set(ports)))),
]


class Slice(Request):
    """A network slice (S-NSSAI)."""

    sst: Annotated[int, Field(strict=True, ge=0, le=255)]
    sd: Annotated[str | None, Field(pattern="^[0-9A-Fa-f]{6}$"), OMIT_NONE] = None


class Device(Request):
    """The robot's side. One address identifies it; the other fields help a real network to find its session."""

    ipv4: Annotated[IPv4 | None, OMIT_NONE] = None
    ipv6: Annotated[IPv6 | None, OMIT_NONE] = None
    phone_number: Annotated[str | None, Field(pattern=r"^\+[1-9][0-9]{4,14}$"), OMIT_NONE] = None
    ports: Ports = ()
    public_ipv4: Annotated[IPv4 | None, OMIT_NONE] = None
    public_port: Annotated[Port | None, OMIT_NONE] = None
    supi: Annotated[Label | None, OMIT_NONE] = None
    dnn: Annotated[Label | None, OMIT_NONE] = None
    ip_domain: Annotated[Label | None, OMIT_NONE] = None
    slice: Annotated[Slice | None, OMIT_NONE] = None

    @model_validator(mode="after")
    def _has_address(self) -> Self:
        if not self.address:
            raise ValueError("needs one of ipv4, ipv6 and phone_number")
        return self

    @property
    def address(self) -> str:
        return self.ipv4 or self.ipv6 or self.phone_number or ""


class Server(Request):
    """The application's side. With no ports or protocol, all of them are meant."""

    ipv4: Annotated[IPv4Range | None, OMIT_NONE] = None
    ipv6: Annotated[IPv6Range | None, OMIT_NONE] = None
    ports: Ports = ()
    protocol: Annotated[Literal["tcp", "udp"] | None, OMIT_NONE] = None

    @model_validator(mode="after")
    def _has_address(self) -> Self:
        if not (self.ipv4 or self.ipv6):
            raise ValueError("needs ipv4 or ipv6")
        return self
