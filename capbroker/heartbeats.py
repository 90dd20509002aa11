"""The heartbeats that a client sends for its running commitments."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from capbroker_schemas.commands import Verb
from capbroker_schemas.commitment import Commitment, State, Verdict
from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal

# Two in a row may be lost.
_BEATS_PER_INTERVAL = 3
# How soon one that failed is followed by the next, so that the end of an outage is not slept through.
_AGAIN_S = 1.0

Send = Callable[[str, str, float], Awaitable[Verdict]]


class Heartbeats:
    """One task for each commitment, however many `Workflow` objects stand for it."""

    def __init__(self, send: Send) -> None:
        self._send = send
        self._beating: dict[str, asyncio.Task[None]] = {}
        # Also those that have been told to stop, and have yet to.
        self._tasks: set[asyncio.Task[None]] = set()

    def follow(self, commitment: Commitment) -> None:
        """Beat while it runs, and no longer."""
        if commitment.state.ended:
            self.stop(commitment.commitment_id)
        elif commitment.state in (State.ACTIVE, State.RECOVERING):
            self.begin(commitment)

    def begin(self, commitment: Commitment) -> None:
        commitment_id, interval_s = commitment.commitment_id, commitment.trajectory.heartbeat_s
        if interval_s and not commitment.state.ended and commitment_id not in self._beating:
            task = asyncio.create_task(self._beat(commitment_id, interval_s / _BEATS_PER_INTERVAL))
            self._beating[commitment_id] = task
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    def stop(self, commitment_id: str) -> None:
        if task := self._beating.pop(commitment_id, None):
            task.cancel()

    async def close(self) -> None:
        for commitment_id in list(self._beating):
            self.stop(commitment_id)
        if self._tasks:
            await asyncio.wait(self._tasks)

    async def _beat(self, commitment_id: str, period_s: float) -> None:
        """The first goes out at once, since most of an interval may have passed before an `attach`."""
        clock, task = asyncio.get_running_loop().time, asyncio.current_task()
        with suppress(Refusal):  # The connection is closed for good.
            # nats-py can swallow a cancellation, so the table has the last word.
            while self._beating.get(commitment_id) is task:
                sent_at = clock()
                error = (await self._send(commitment_id, Verb.ALIVE, period_s)).error
                if error and error.code in (Code.ALREADY_ENDED, Code.UNKNOWN_COMMITMENT):
                    break
                if self._beating.get(commitment_id) is task:
                    await asyncio.sleep(sent_at + (min(period_s, _AGAIN_S) if error else period_s) - clock())
        if self._beating.get(commitment_id) is task:
            del self._beating[commitment_id]
