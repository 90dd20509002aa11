"""When the timekeeper next has work. The writer and the outbox set it, and the timekeeper waits for it."""

import asyncio

from capbroker_runtime import clock
from capbroker_runtime.bus.outgoing import Outgoing
from capbroker_runtime.tasks import wait_for
from capbroker_schemas.commitment import EventType

# Timers run on the monotonic clock, which stands still while the machine is suspended.
_MAX_SLEEP_S = 5.0


class Alarm:
    def __init__(self) -> None:
        self._next_due = 0.0
        self._earlier = asyncio.Event()
        # The commitments whose `cap_change` event an outage has held back.
        self.announced_late: list[str] = []

    def note(self, due_at: float) -> None:
        if due_at < self._next_due:
            self._next_due = due_at
            self._earlier.set()

    def note_late(self, message: Outgoing) -> None:
        if message.subject.startswith("qos.evt.") and message.subject.endswith(f".{EventType.CAP_CHANGE}"):
            self.announced_late.append(message.commitment_id)
            self.note(0)

    async def ring(self) -> None:
        """Return once the earliest time that was noted has come, and forget that time."""
        while (wait_s := self._next_due - clock.now()) > 0:
            self._earlier.clear()
            await wait_for(self._earlier, min(wait_s, _MAX_SLEEP_S))
        self._next_due = float("inf")
