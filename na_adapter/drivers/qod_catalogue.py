"""The operator's catalogue of QoS profiles (CAMARA QoS Profiles 1.0 and 1.1)."""

from collections.abc import Collection
from math import ceil, floor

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


class Catalogue:
    def __init__(self, api: Api) -> None:
        self._api = api
        self._active: dict[str, Json] = {}

    async def read(self) -> Collection[str] | None:
        """The names that can start a session. None if the operator has no catalogue, or does not show it to us."""
        answer = await self._api.call("POST", "/qos-profiles/v1/retrieve-qos-profiles", {})
        if answer.status in (403, 404, 405, 501):
            return None
        if not answer.ok or not isinstance(answer.body, list):
            raise self._api.error(answer)
        self._active = {text(each, "name"): each for each in objects(answer.body) if text(each, "status") == "ACTIVE"}
        return self._active.keys()

    def allowed_duration_s(self, name: str, wanted_s: int) -> int:
        shortest, longest = (self._seconds(name, key) for key in ("minDuration", "maxDuration"))
        return max(1, ceil(shortest), min(wanted_s, floor(longest or wanted_s)))

    def _seconds(self, name: str, key: str) -> float:
        profile = self._active.get(name)
        return (number(profile, key, "value") or 0) * _UNIT_S.get(text(profile, key, "unit"), 0)
