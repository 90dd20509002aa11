"""The commands that wait at the front door for their verdicts."""

import asyncio
import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import count, takewhile
from secrets import token_hex

from msgspec import Struct
from msgspec.structs import replace
from nats.aio.msg import Msg

from broker.door.intake import CALLER_HEADER
from broker.model import wire
from broker.model.inputs import Command, Input, Malformed
from broker.model.record import Failure
from broker.model.wire import Verdict
from broker.rules.step import Decision
from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.tasks import Tasks
from capbroker_schemas import subjects
from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal

_SWEEP_S = 0.5
# By then its outcome may have been lost with an owner, and it says nothing more about the log's queue.
_QUEUED_S = 5.0
# A client repeats a submission every few seconds while it is queued. Its first and its last few are answered.
_REPEATS_KEPT = 3


class Outcome(Struct, array_like=True):
    """What a committed decision means to those who wait, at this replica's door or at another's."""

    commitment_id: str
    # Whose command was decided. With no verdict it waits on, for the network.
    caller: str | None
    verdict: Verdict | None
    is_repeat: bool
    # The verdict for all who have been waiting for the network.
    resolved: Verdict | None
    # How much longer than usual the caller may have to wait, in the queue for capacity.
    patience_s: float = 0


def outcomes(decisions: Iterable[tuple[Input, Decision]]) -> list[Outcome]:
    found = []
    for given, decision in decisions:
        caller = given.caller if isinstance(given, Command | Malformed) else None
        if caller or decision.resolved:
            resolved = decision.resolved[1] if decision.resolved else None
            found.append(
                Outcome(
                    given.commitment_id, caller, decision.verdict, decision.is_repeat, resolved, decision.patience_s
                )
            )
    return found


def unavailable(cause: str) -> Refusal:
    return Refusal(
        Code.UNAVAILABLE, f"{cause}; the outcome is unknown, so repeat it with its Request-Id", retryable=True
    )


class _Caller(Struct, gc=False):
    request: Msg
    commitment_id: str
    since: float


class Callers:
    """Kept in memory alone. After a crash a caller asks again, and the idempotency table answers."""

    def __init__(self, bus: Bus, tasks: Tasks, on_refusal: Callable[[Code], None]) -> None:
        self._bus = bus
        self._tasks = tasks
        self._on_refusal = on_refusal
        self._prefix, self._numbers = token_hex(12), count()
        self._waiting: dict[str, _Caller] = {}
        # Those whose command has yet to be read from the log, the oldest first.
        self._queued: dict[str, _Caller] = {}
        # For each commitment, who waits for the network's answer, and whether as a repeat.
        self._undecided: dict[str, dict[str, bool]] = {}
        # Those who wait in the queue for capacity, and for how much longer than usual. They are no load.
        self._patient: dict[str, float] = {}
        self._has_any = asyncio.Event()
        # Hears of each request whose verdict is a refusal.
        self.on_refused: Callable[[Msg, Failure], None] = lambda request, failure: None

    def __len__(self) -> int:
        return len(self._waiting) - len(self._patient)

    def are_behind(self, count: int, wait_s: float) -> bool:
        """Whether more than so many commands wait in the log, and the oldest for longer than that."""
        return len(self._queued) > count and time.monotonic() - next(iter(self._queued.values())).since > wait_s

    async def enter(self, request: Msg, commitment_id: str, verb: str, headers: dict[str, str]) -> None:
        """Put the command in the log. Its request is answered later, whatever becomes of it."""
        name = f"{self._prefix}{next(self._numbers)}"
        self._waiting[name] = self._queued[name] = _Caller(request, commitment_id, time.monotonic())
        self._has_any.set()
        # No `Nats-Msg-Id`: a retry must reach the idempotency table, which alone can answer it.
        headers[CALLER_HEADER] = name
        await self._bus.store(subjects.command(commitment_id, verb), request.data, headers, partial(self._logged, name))

    async def hear(self, outcomes: Iterable[Outcome]) -> list[Outcome]:
        """Hand out the verdicts. Returns the outcomes that may also concern another replica."""
        others = []
        for outcome in outcomes:
            commitment_id, caller = outcome.commitment_id, outcome.caller
            if outcome.resolved or caller not in self._waiting:
                others.append(outcome)
            if outcome.resolved:
                for name, is_repeat in self._undecided.pop(commitment_id, {}).items():
                    await self._give(name, replace(outcome.resolved, duplicate=True) if is_repeat else outcome.resolved)
            if caller in self._waiting and self._waiting[caller].commitment_id == commitment_id:
                if outcome.verdict:
                    await self._give(caller, outcome.verdict)
                else:
                    self._queued.pop(caller, None)
                    self._undecided.setdefault(commitment_id, {})[caller] = outcome.is_repeat
                    if outcome.patience_s:
                        self._patient[caller] = outcome.patience_s
                        for name in list(self._undecided[commitment_id])[1:-_REPEATS_KEPT]:
                            await self._give(name, self._refuse("later repeats have taken this one's place"))
        return others

    async def keep_watch(self, patience_s: float, reaches_store: Callable[[], bool]) -> None:
        """Nobody waits for ever, or for a Broker that cannot decide."""
        try:
            while True:
                if not self._waiting:
                    self._has_any.clear()
                    await self._has_any.wait()
                await asyncio.sleep(_SWEEP_S)
                recently = time.monotonic() - _QUEUED_S
                self._queued = {name: caller for name, caller in self._queued.items() if caller.since > recently}
                if reaches_store():
                    await self._dismiss(time.monotonic() - patience_s, "there is no verdict yet", self._patient)
                else:
                    await self._dismiss(time.monotonic(), "the Broker cannot reach its store")
        finally:
            await self._dismiss(time.monotonic(), "the Broker is stopping")

    def _logged(self, name: str, failure: str | None) -> None:
        if failure and name in self._waiting:
            self._tasks.spawn(self._give(name, self._refuse(f"the log did not confirm the command ({failure})")))

    async def _dismiss(self, up_to: float, cause: str, longer_s: Mapping[str, float] | None = None) -> None:
        for name, caller in list(takewhile(lambda each: each[1].since <= up_to, self._waiting.items())):
            if caller.since + (longer_s or {}).get(name, 0) <= up_to:
                await self._give(name, self._refuse(cause))

    async def _give(self, name: str, verdict: Verdict) -> None:
        if caller := self._waiting.pop(name, None):
            self._queued.pop(name, None)
            self._patient.pop(name, None)
            undecided = self._undecided.get(caller.commitment_id)
            if undecided and undecided.pop(name, None) is not None and not undecided:
                del self._undecided[caller.commitment_id]
            if verdict.error:
                self.on_refused(caller.request, verdict.error)
            await self._bus.reply(caller.request, wire.encode(verdict))

    def _refuse(self, cause: str) -> Verdict:
        self._on_refusal(Code.UNAVAILABLE)
        return wire.verdict(None, Failure.of(unavailable(cause)))
