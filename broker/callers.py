"""The requests that wait at the front door for their verdicts."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from secrets import token_hex

from msgspec.structs import replace

from broker.inputs import Command, Input, Malformed
from broker.step import Decision
from broker.wire import Verdict


class Callers:
    """Kept in memory alone. After a crash a caller asks again, and the idempotency table answers."""

    def __init__(self) -> None:
        self._waiting: dict[str, asyncio.Future[Verdict]] = {}
        # For each commitment, who waits for the network's answer, and whether as a repeat.
        self._undecided: dict[str, dict[str, bool]] = {}

    @contextmanager
    def wait(self, commitment_id: str) -> Iterator[tuple[str, asyncio.Future[Verdict]]]:
        caller = token_hex(12)
        self._waiting[caller] = verdict = asyncio.get_running_loop().create_future()
        try:
            yield caller, verdict
        finally:
            del self._waiting[caller]
            undecided = self._undecided.get(commitment_id)
            if undecided and undecided.pop(caller, None) is not None and not undecided:
                del self._undecided[commitment_id]

    def answer(self, given: Input, decision: Decision) -> None:
        """Hand out the verdicts of a decision that has been committed."""
        if decision.resolved:
            _, verdict = decision.resolved
            for caller, is_repeat in self._undecided.pop(given.commitment_id, {}).items():
                self._give(caller, replace(verdict, duplicate=True) if is_repeat else verdict)
        if isinstance(given, Command | Malformed) and given.caller in self._waiting:
            if decision.verdict:
                self._give(given.caller, decision.verdict)
            else:
                self._undecided.setdefault(given.commitment_id, {})[given.caller] = decision.is_repeat

    def _give(self, caller: str, verdict: Verdict) -> None:
        waiting = self._waiting.get(caller)
        if waiting and not waiting.done():
            waiting.set_result(verdict)
