"""A flow's two ends as a session keeps them. They are the contract's, already checked, in a fifth of the memory."""

from functools import lru_cache
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from capbroker_schemas import flow as contract


class Slice(Struct, frozen=True, gc=False, omit_defaults=True):
    sst: int
    sd: str | None = None


class Device(Struct, frozen=True, gc=False, omit_defaults=True):
    ipv4: str | None = None
    ipv6: str | None = None
    phone_number: str | None = None
    ports: tuple[int, ...] = ()
    public_ipv4: str | None = None
    public_port: int | None = None
    supi: str | None = None
    dnn: str | None = None
    ip_domain: str | None = None
    slice: Slice | None = None

    @property
    def address(self) -> str:
        return self.ipv4 or self.ipv6 or self.phone_number or ""


class Server(Struct, frozen=True, gc=False, omit_defaults=True):
    ipv4: str | None = None
    ipv6: str | None = None
    ports: tuple[int, ...] = ()
    protocol: Literal["tcp", "udp"] | None = None


def device_of(device: contract.Device) -> Device:
    return replace(Device(**vars(device)), slice=device.slice and Slice(**vars(device.slice)))


def server_of(server: contract.Server) -> Server:
    return shared(Server(**vars(server)))


@lru_cache(maxsize=1024)
def shared(server: Server) -> Server:
    """Many flows have the same server, and one copy serves them all."""
    return server
