"""Fires the deadlines and resends that the store holds."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from broker.commitment_repository import CommitmentRepository
from broker.inputs import AnnouncedLate, Due
from broker.notification_manager import NotificationManager
from capbroker.database import persist
from capbroker.outbox import Outgoing
from capbroker.tasks import wait_for
from schemas.commitment import EventType

_CHUNK = 128
# Between rounds, so that a busy Broker serves many deadlines with one.
_PAUSE_S = 0.05
# Timers run on the monotonic clock and deadlines on the wall's, which may be set meanwhile.
_MAX_SLEEP_S = 5.0


class Timekeeper:
    def __init__(
        self, repository: CommitmentRepository, order: NotificationManager, catch_up: Callable[[], Awaitable[None]]
    ) -> None:
        """`catch_up` returns once all that was sent before it has been applied, and waits out any outage."""
        self._repository = repository
        self._order = order
        self._catch_up = catch_up
        self._next_due = 0.0
        self._earlier = asyncio.Event()
        self._announced_late: list[str] = []

    def note(self, due_at: float) -> None:
        if due_at < self._next_due:
            self._next_due = due_at
            self._earlier.set()

    def note_late(self, message: Outgoing) -> None:
        if message.subject.startswith("qos.evt.") and message.subject.endswith(f".{EventType.CAP_CHANGE}"):
            self._announced_late.append(message.commitment_id)
            self.note(0)

    async def run(self) -> None:
        while True:
            while (wait_s := self._next_due - time.time()) > 0:
                self._earlier.clear()
                await wait_for(self._earlier, min(wait_s, _MAX_SLEEP_S))
            self._next_due = float("inf")
            await self._fire(time.time())
            if (next_due := await persist(self._repository.next_due)) is not None:
                self.note(next_due)
            await asyncio.sleep(_PAUSE_S)

    async def _fire(self, at: float) -> None:
        # A command that was sent in time must not lose to its deadline by waiting in the log.
        await self._catch_up()
        while self._announced_late:
            late, self._announced_late = dict.fromkeys(self._announced_late[:_CHUNK]), self._announced_late[_CHUNK:]
            await self._order.apply([AnnouncedLate(commitment_id) for commitment_id in late])
        while ids := await persist(lambda: self._repository.due(at, _CHUNK)):
            decisions = await self._order.apply([Due(commitment_id, at) for commitment_id in ids])
            if len(ids) < _CHUNK or not any(decision.record for decision in decisions):
                return
