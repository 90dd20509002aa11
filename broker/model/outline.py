"""Reads what the store needs of a stored trajectory. The contract's model may grow stricter, and this must not."""

from typing import Any

from msgspec import Raw, Struct, json

from broker.model.plan import PhaseModes

_ADDRESSES = ("ipv4", "ipv6", "phone_number", "supi")


class _Fallback(Struct):
    profile: str
    duration_s: float | None = None


class _Phase(Struct):
    name: str
    profile: str
    duration_s: float
    fallbacks: list[_Fallback] = []
    domain: str | None = None
    device: dict[str, Any] | None = None


class _Outline(Struct):
    device: dict[str, Any]
    phases: list[_Phase]
    domain: str = "default"


_read = json.Decoder(_Outline).decode


def phases_of(trajectory: Raw) -> tuple[PhaseModes, ...]:
    """Enough for a schedule, so without their devices."""
    outline = _read(trajectory)
    return tuple(
        PhaseModes(
            phase.name,
            {phase.profile: phase.duration_s}
            | {each.profile: each.duration_s or phase.duration_s for each in phase.fallbacks},
            phase.domain or outline.domain,
        )
        for phase in outline.phases
    )


def addresses_of(trajectory: Raw) -> str:
    """Those of all its devices, in lower case, each between spaces."""
    outline = _read(trajectory)
    devices = [outline.device, *(phase.device for phase in outline.phases if phase.device)]
    addresses = dict.fromkeys([device[kind] for device in devices for kind in _ADDRESSES if device.get(kind)])
    return f" {' '.join(addresses).lower()} "
