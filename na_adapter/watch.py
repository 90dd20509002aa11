"""Decides when each open session is looked up on the network."""

import asyncio
from collections.abc import Awaitable, Callable

from capbroker_runtime.tasks import Tasks, wait_for

# Half of a driver's usual connections, so that polling never crowds out a command.
_MAX_LOOKS = 4


class Watch:
    def __init__(self, look_up: Callable[[str], Awaitable[object]], tasks: Tasks) -> None:
        self._look_up = look_up
        self._tasks = tasks
        self._timers: dict[str, asyncio.TimerHandle] = {}
        self._due: dict[str, asyncio.Event] = {}
        self._turn = asyncio.Semaphore(_MAX_LOOKS)
        self._is_stopped = False

    def plan(self, commitment_id: str, after_s: float | None) -> None:
        """Replaces the session's next look-up. With None, it is no longer watched."""
        if timer := self._timers.pop(commitment_id, None):
            timer.cancel()
        if after_s is not None and not self._is_stopped:
            self._timers[commitment_id] = asyncio.get_running_loop().call_later(after_s, self._begin, commitment_id)

    async def look_at_all(self, patience_s: float) -> None:
        """Look-ups that take longer go on, and show in the next listing."""
        deadline = asyncio.get_running_loop().time() + patience_s
        for done in [self._begin(each) for each in self._timers]:
            if not await wait_for(done, deadline - asyncio.get_running_loop().time()):
                return

    @property
    def due(self) -> list[str]:
        """Those whose look-up is under way, or waits for its turn."""
        return list(self._due)

    def stop(self) -> None:
        self._is_stopped = True
        while self._timers:
            self._timers.popitem()[1].cancel()

    def _begin(self, commitment_id: str) -> asyncio.Event:
        if commitment_id not in self._due:
            self._due[commitment_id] = asyncio.Event()
            self._tasks.spawn(self._look(commitment_id))
        return self._due[commitment_id]

    async def _look(self, commitment_id: str) -> None:
        async with self._turn:
            await self._look_up(commitment_id)
        self._due.pop(commitment_id).set()
