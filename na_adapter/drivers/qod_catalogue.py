"""The operator's catalogue of QoS profiles (CAMARA QoS Profiles 0.11 to 1.1, and before that a part of QoD)."""

from collections.abc import Collection, Iterator, Mapping
from math import ceil, floor

from na_adapter.settings import DOWNLINK, UPLINK, QodSettings
from na_adapter.transport.api import Api
from na_adapter.transport.documents import Json, number, objects, text

_UNIT_S = {
    "Days": 86400,
    "Hours": 3600,
    "Minutes": 60,
    "Seconds": 1,
    "Milliseconds": 1e-3,
    "Microseconds": 1e-6,
    "Nanoseconds": 1e-9,
}
_UNIT_MBPS = {"bps": 1e-6, "kbps": 1e-3, "Mbps": 1, "Gbps": 1e3, "Tbps": 1e6}


class Catalogue:
    def __init__(self, api: Api, settings: QodSettings, base: str) -> None:
        """`base` is the path of the sessions' API."""
        self._api = api
        self._settings = settings
        self._base = base
        self._active: dict[str, Json] = {}

    async def read(self) -> Collection[str] | None:
        """The names that can start a session. None if the operator has no catalogue, or does not show it to us."""
        if self._settings.has_device_tokens:  # A device's token shows only that device's profiles.
            return None
        if self._settings.version == "0.10":
            answer = await self._api.call("GET", f"{self._base}/qos-profiles")
        else:
            before, name, after = self._base.rpartition("quality-on-demand")
            base = f"{before}qos-profiles{after}" if name else f"/qos-profiles/v{self._settings.version}"
            answer = await self._api.call("POST", f"{base}/retrieve-qos-profiles", {})
        if answer.status in (403, 404, 405, 501):
            return None
        if not answer.ok or not isinstance(answer.body, list):
            raise self._api.error(answer)
        self._active = {text(each, "name"): each for each in objects(answer.body) if text(each, "status") == "ACTIVE"}
        return self._active.keys()

    def allowed_duration_s(self, name: str, wanted_s: int) -> int:
        shortest, longest = (self._seconds(name, key) for key in ("minDuration", "maxDuration"))
        return max(1, ceil(shortest), min(wanted_s, floor(longest or wanted_s)))

    def shortfalls(self, name: str, needs: Mapping[str, float]) -> Iterator[str]:
        """Where an entry states a rate that is less than what the ledger books for it."""
        entry = self._active.get(name)
        for resource, side in (UPLINK, "Upstream"), (DOWNLINK, "Downstream"):
            for key, verb in (f"max{side}Rate", "is capped at"), (f"targetMin{side}Rate", "aims for only"):
                value, unit = number(entry, key, "value"), _UNIT_MBPS.get(text(entry, key, "unit"))
                if value is not None and unit and (mbps := round(value * unit, 6)) < needs.get(resource, 0):
                    yield f"needs {resource} = {needs[resource]:g}, but the catalogue's {name} {verb} {mbps:g} Mbit/s"
                    break

    def _seconds(self, name: str, key: str) -> float:
        profile = self._active.get(name)
        return (number(profile, key, "value") or 0) * _UNIT_S.get(text(profile, key, "unit"), 0)
