"""The top of the console's first page: the domains, the counts, and the State Synchronizer's findings."""

import asyncio
from contextlib import suppress
from typing import Annotated, Any

from pydantic import BaseModel, Field

from broker.service import Broker
from broker.store.overview import StoreOverview
from capbroker.nats.connection import BUS_ERRORS
from capbroker_cli.console.sharing import Readings
from capbroker_runtime import clock
from capbroker_schemas import subjects
from capbroker_schemas.envelope import Envelope
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.usage import Usage, UsageQuery
from vda5050_bridge.names import original

_USAGE_TIMEOUT_S = 1.0
_FOLLOW_S = 1.0
_FINDINGS_SHOWN = 50


class Window(BaseModel):
    window_s: Annotated[int, Field(ge=60, le=86400)] = 300


class Overview:
    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._last_pass: dict[str, Any] | None = None
        self._last_drift: dict[str, Any] | None = None
        self._readings = Readings()

    async def follow_passes(self) -> None:
        """Drift is repaired at once, and the next pass is clean. So its findings are noted even while nobody looks."""
        while True:
            with suppress(Refusal, ValueError):  # A partition is between owners, or its owner is a later release.
                if last := await self._broker.last_sync():
                    at, report = last
                    shown = report.findings[:_FINDINGS_SHOWN]
                    findings = [each.model_dump() | {"original": original(each.commitment_id)} for each in shown]
                    self._last_pass = {"at": at, **report.model_dump(exclude={"findings"}), "findings": findings}
                    self._last_drift = self._last_pass if report.drift else self._last_drift
            await asyncio.sleep(_FOLLOW_S)

    async def read(self, window: Window) -> dict[str, Any]:
        broker = self._broker
        counts = await self._readings.share("counts", StoreOverview(broker.database).counts)
        names = broker.components.envelopes.domains
        return {
            "connected": broker.bus.connection.is_connected,
            "counts": {state.value: count._asdict() for state, count in counts.items()},
            "domains": await asyncio.gather(*(self._domain(name, window.window_s) for name in names)),
            "last_pass": self._last_pass,
            "last_drift": self._last_drift,
        }

    async def _domain(self, name: str, window_s: int) -> dict[str, Any]:
        usage = await self._readings.share((name, window_s), lambda: _usage(self._broker, name, window_s))
        envelope = await self._readings.share((name, "envelope"), lambda: read_envelope(self._broker, name))
        return {"name": name, "usage": usage, "envelope": envelope}


async def _usage(broker: Broker, domain: str, window_s: int) -> dict[str, Any] | None:
    """None where the Network Agent is away, or does not know the request."""
    if not broker.bus.connection.is_connected:
        return None
    query = UsageQuery(past_s=window_s / 2, ahead_s=window_s / 2)
    try:
        reply = await broker.bus.request(subjects.usage(domain), query.encode(), _USAGE_TIMEOUT_S)
        usage = Usage.model_validate_json(reply)
    except (*BUS_ERRORS, ValueError):
        return None
    resources = [
        {
            "name": name,
            "levels": [(each.start.timestamp(), each.end.timestamp(), each.booked, each.capacity) for each in levels],
        }
        for name, levels in usage.resources.items()
        if levels
    ]
    return {"at": usage.at.timestamp(), "resources": resources}


async def read_envelope(broker: Broker, domain: str) -> dict[str, Any] | None:
    if (published := broker.envelopes.published.get(domain)) is None:
        return None
    envelope = Envelope.model_validate_json(published)
    at = max(clock.now(), envelope.issued_at.timestamp())
    current = (each.profiles for each in envelope.segments if each.start.timestamp() <= at < each.end.timestamp())
    return {
        "id": envelope.envelope_id,
        "issued_at": envelope.issued_at.timestamp(),
        "valid_until": envelope.valid_until.timestamp(),
        "room": [(profile, support.available) for profile, support in next(current, {}).items()],
    }
