"""Submissions that may wait in a queue: how long to wait for one, and how to leave the queue."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass

from capbroker.caller import Body, Caller, encode
from capbroker.nats.headers import Headers
from capbroker_schemas.commands import Verb
from capbroker_schemas.commitment import State, Verdict
from capbroker_schemas.decoding import decode
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.trajectory import Trajectory

# A submission that has had no verdict for this long is probably queued.
_LOOK_S = 1.0
_ANSWER_S = 2.0


@dataclass
class _Wait:
    """Calls that submit the same key share one."""

    callers: int = 0
    # Those that have not been cancelled.
    wanting: int = 0
    # The key may also be that of a job which already runs, and that one must not be aborted.
    was_pending: bool = False
    # The window opens only once the Broker has taken the submission, which an outage or a full queue delays.
    late_s: float = 0


class Submissions:
    def __init__(self, caller: Caller) -> None:
        self._caller = caller
        self._waits: dict[str, _Wait] = {}

    async def submit(self, commitment_id: str, body: Body, headers: Headers) -> Verdict:
        payload = encode(body)
        if not (queue_s := _queue_s(payload)):
            return await self._caller.command(commitment_id, Verb.SUBMIT, payload, headers)
        wait = self._waits.setdefault(commitment_id, _Wait())
        wait.callers += 1
        wait.wanting += 1
        looking = asyncio.create_task(self._look(commitment_id, wait))
        try:
            return await self._caller.command(
                commitment_id, Verb.SUBMIT, payload, headers, lambda: queue_s + wait.late_s
            )
        except asyncio.CancelledError:
            wait.wanting -= 1
            if not wait.wanting:
                await self._withdraw(commitment_id, wait)
            raise
        finally:
            wait.callers -= 1
            if not wait.callers:
                del self._waits[commitment_id]
            while looking.cancel():  # nats-py can swallow a cancellation.
                await asyncio.wait([looking], timeout=0.1)

    async def close(self) -> None:
        await asyncio.gather(*(self._withdraw(*each) for each in self._waits.items()))

    async def _look(self, commitment_id: str, wait: _Wait) -> None:
        """Learn that it is queued while the Broker can still say so."""
        clock = asyncio.get_running_loop().time
        began = clock()
        with suppress(Refusal):
            while not wait.was_pending:
                await asyncio.sleep(_LOOK_S)
                seen = (await self._caller.once(commitment_id, "get", _ANSWER_S)).commitment
                if seen and seen.state is State.PENDING:
                    wait.was_pending, wait.late_s = True, max(wait.late_s, clock() - began)

    async def _withdraw(self, commitment_id: str, wait: _Wait) -> None:
        body = {"reason": "its agent stopped waiting for admission"}
        with suppress(Refusal):
            # Unlike `get`, this follows the submission through the log, and so cannot overtake it.
            seen = (await self._caller.once(commitment_id, Verb.ALIVE, _ANSWER_S)).commitment
            state = seen.state if seen else None
            if state is State.PENDING or (wait.was_pending and state in (None, State.COMMITTED)):
                is_heard = seen and (await self._caller.once(commitment_id, Verb.ABORT, _ANSWER_S, body)).commitment
                if not is_heard:
                    await self._caller.leave_command(commitment_id, Verb.ABORT, body)


def _queue_s(payload: bytes) -> float:
    """For how long from now the trajectory may be queued. One that cannot be read is for the Broker to refuse."""
    if b"start_within_s" in payload:
        with suppress(Refusal):
            trajectory = decode(Trajectory, payload)
            ahead_s = trajectory.start_at.timestamp() - time.time() if trajectory.start_at else 0
            return max(0, ahead_s) + trajectory.start_within_s if trajectory.start_within_s else 0
    return 0
