"""The top of the console's first page: the domains, the counts, and the State Synchronizer's findings."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Hashable
from contextlib import suppress
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, Field

from broker.service import Broker
from broker.store.overview import StoreOverview
from capbroker.nats.connection import BUS_ERRORS
from capbroker_schemas import subjects
from capbroker_schemas.envelope import Envelope
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.usage import Usage, UsageQuery

T = TypeVar("T")

_USAGE_TIMEOUT_S = 1.0
_FOLLOW_S = 1.0
_FINDINGS_SHOWN = 50
# An answer is shared for this many times as long as it took, so that watching cannot take much from the work.
_THRIFT, _SHARED_S = 10, (0.5, 10.0)


class Window(BaseModel):
    window_s: Annotated[int, Field(ge=60, le=86400)] = 300


class Overview:
    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._last_pass: dict[str, Any] | None = None
        self._last_drift: dict[str, Any] | None = None
        self._shared: dict[Hashable, asyncio.Task[Any]] = {}

    async def follow_passes(self) -> None:
        """Drift is repaired at once, and the next pass is clean. So its findings are noted even while nobody looks."""
        while True:
            with suppress(Refusal, ValueError):  # A partition is between owners, or its owner is a later release.
                if last := await self._broker.last_sync():
                    at, report = last
                    shown = report.model_copy(update={"findings": report.findings[:_FINDINGS_SHOWN]})
                    self._last_pass = {"at": at, **shown.model_dump()}
                    self._last_drift = self._last_pass if report.drift else self._last_drift
            await asyncio.sleep(_FOLLOW_S)

    async def read(self, window: Window) -> dict[str, Any]:
        broker = self._broker
        counts = await self._share("counts", StoreOverview(broker.database).counts)
        names = broker.components.envelopes.domains
        return {
            "connected": broker.bus.connection.is_connected,
            "counts": {state.value: count._asdict() for state, count in counts.items()},
            "domains": await asyncio.gather(*(self._domain(name, window.window_s) for name in names)),
            "last_pass": self._last_pass,
            "last_drift": self._last_drift,
        }

    async def _domain(self, name: str, window_s: int) -> dict[str, Any]:
        usage = await self._share((name, window_s), lambda: _usage(self._broker, name, window_s))
        envelope = await self._share((name, "envelope"), lambda: _envelope(self._broker, name))
        return {"name": name, "usage": usage, "envelope": envelope}

    async def _share(self, key: Hashable, read: Callable[[], Coroutine[Any, Any, T]]) -> T:
        """However many pages are open, one reading serves them all."""
        if key not in self._shared:
            loop = asyncio.get_running_loop()
            began = loop.time()

            def expire_later(task: object) -> None:
                shared_s = min(max((loop.time() - began) * _THRIFT, _SHARED_S[0]), _SHARED_S[1])
                loop.call_later(shared_s, self._shared.pop, key)

            self._shared[key] = asyncio.create_task(read())
            self._shared[key].add_done_callback(expire_later)
        found: T = await asyncio.shield(self._shared[key])
        return found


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


async def _envelope(broker: Broker, domain: str) -> dict[str, Any] | None:
    if (published := broker.envelopes.published.get(domain)) is None:
        return None
    envelope = Envelope.model_validate_json(published)
    at = max(time.time(), envelope.issued_at.timestamp())
    current = (each.profiles for each in envelope.segments if each.start.timestamp() <= at < each.end.timestamp())
    return {
        "id": envelope.envelope_id,
        "issued_at": envelope.issued_at.timestamp(),
        "valid_until": envelope.valid_until.timestamp(),
        "room": [(profile, support.available) for profile, support in next(current, {}).items()],
    }
