"""Fires the deadlines and resends that the store holds."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from broker.model.inputs import AnnouncedLate, Due
from broker.store.commitment_repository import CommitmentRepository
from broker.writer.alarm import Alarm
from broker.writer.notification_manager import NotificationManager
from capbroker_runtime.store.database import persist

_CHUNK = 128
# Between rounds, so that a busy Broker serves many deadlines with one.
_PAUSE_S = 0.05


class Timekeeper:
    def __init__(
        self,
        repository: CommitmentRepository,
        order: NotificationManager,
        alarm: Alarm,
        catch_up: Callable[[], Awaitable[None]],
    ) -> None:
        """`catch_up` returns once all that was sent before it has been applied, and waits out any outage."""
        self._repository = repository
        self._order = order
        self._catch_up = catch_up
        self._alarm = alarm
        self._listening_since = time.time()

    def note_outage(self) -> None:
        self._listening_since = time.time()

    async def run(self) -> None:
        while True:
            await self._alarm.ring()
            await self._fire(time.time())
            if (next_due := await persist(self._repository.next_due)) is not None:
                self._alarm.note(next_due)
            await asyncio.sleep(_PAUSE_S)

    async def _fire(self, at: float) -> None:
        # A command that was sent in time must not lose to its deadline by waiting in the log.
        await self._catch_up()
        unheard = self._alarm.announced_late
        while unheard:
            late = dict.fromkeys(unheard[:_CHUNK])
            del unheard[:_CHUNK]
            await self._order.apply([AnnouncedLate(commitment_id) for commitment_id in late])
        while ids := await persist(lambda: self._repository.due(at, _CHUNK)):
            decisions = await self._order.apply(
                [Due(commitment_id, at, self._listening_since) for commitment_id in ids]
            )
            if len(ids) < _CHUNK or not any(decision.record for decision in decisions):
                return
