"""One commitment, as the program that runs its workflow sees it."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Mapping, Sequence
from contextlib import aclosing, suppress
from datetime import datetime
from typing import Any, Self

from capbroker.caller import Body, Caller, refusal_of
from capbroker_schemas import subjects
from capbroker_schemas.commands import Verb
from capbroker_schemas.commitment import Commitment, Event, EventType, HistoryPage, State
from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.trajectory import Phase

# A lost event shows as a gap only when another follows, so silence is checked against the history too.
_SILENCE_S = 5.0
_ABORT_S = 5.0


class Workflow:
    """Comes from `Client.submit` or `Client.attach`. In `async with`, it aborts what the block leaves unfinished.

    `commitment` is the newest state that this object has seen. `warnings` are those of the latest `submit`,
    `adapt` or `amend` that was accepted.
    """

    def __init__(self, caller: Caller, commitment: Commitment, warnings: Sequence[str] = ()) -> None:
        self._caller = caller
        self.commitment = commitment
        self.warnings = list(warnings)
        self._is_left = False

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if self.commitment.state.ended:
            return
        # Should the abort be lost, silence still ends it.
        self._is_left = True
        self._caller.heartbeats.stop(self.commitment_id)
        reason = (
            f"the controller stopped on {error_type.__name__}" if error_type else "the controller left it unfinished"
        )
        with suppress(Refusal, TimeoutError):
            # Before Python 3.11.3, `asyncio.timeout` raises CancelledError in a task that has been cancelled.
            await asyncio.wait_for(self.abort(reason), _ABORT_S)
        if not self.commitment.state.ended:
            with suppress(Refusal):
                await self._caller.leave_command(self.commitment_id, Verb.ABORT, {"reason": reason})

    @property
    def commitment_id(self) -> str:
        return self.commitment.commitment_id

    async def start(self) -> Commitment:
        # The Broker counts from the start, also where its verdict is slow or lost.
        self._caller.heartbeats.begin(self.commitment)
        return await self._send(Verb.START)

    async def phase(self, name: str) -> Commitment:
        """Enter the next phase. This does not wait for the network; `applied` does."""
        return await self._send(Verb.PHASE, {"phase": name})

    async def adapt(
        self,
        choices: Mapping[str, str] | None = None,
        *,
        phases: Sequence[Phase | Mapping[str, Any]] | None = None,
    ) -> Commitment:
        """Choose declared profiles by phase, replace the current and later phases, or both. Waits for the network."""
        return await self._send(Verb.ADAPT, {"choices": choices, "phases": phases})

    async def amend(
        self, *, start_at: datetime | None = None, phases: Sequence[Phase | Mapping[str, Any]] | None = None
    ) -> Commitment:
        """Move or edit the booking before `start`. If that is refused, the old one stands."""
        return await self._send(Verb.AMEND, {"start_at": start_at, "phases": phases})

    async def pause(self) -> Commitment:
        """Stop the phase's clock and the validity. The flow keeps its QoS, and later phases slide."""
        return await self._send(Verb.PAUSE)

    async def resume(self) -> Commitment:
        return await self._send(Verb.RESUME)

    async def alive(self) -> Commitment:
        """Send one heartbeat. With `heartbeat_s`, the client sends them by itself."""
        return await self._send(Verb.ALIVE)

    async def done(self) -> Commitment:
        return await self._send(Verb.DONE)

    async def abort(self, reason: str | None = None) -> Commitment:
        return await self._send(Verb.ABORT, {"reason": reason})

    async def get(self) -> Commitment:
        return await self._send("get")

    async def applied(self) -> Commitment:
        """Wait until the network has applied the current phase's profile, through a recovery if there is one."""
        if _is_applied(self.commitment):  # This copy may be from before a drop.
            await self.get()
        return await self.until(_is_applied)

    async def until(self, condition: Callable[[Commitment], bool]) -> Commitment:
        """Wait until the commitment meets the condition. Raises `already_ended` if it is over without that."""
        async with aclosing(self._follow(self.commitment.revision)) as events:
            while not has_met(self.commitment, condition):
                await anext(events)
        return self.commitment

    async def events(self, after: int = 0) -> AsyncIterator[Event]:
        """Each event past the revision `after`, once and in order, up to the one that ends the commitment.

        Outages of NATS and of the Broker are waited out, and what was missed is read from the history.
        """
        if self.commitment.state.ended and self.commitment.revision <= after:
            return
        async with aclosing(self._follow(after)) as events:
            async for event in events:
                yield event
                if event.commitment and event.commitment.state.ended:
                    return

    async def _send(self, verb: str, body: Body = None) -> Commitment:
        verdict = await self._caller.command(self.commitment_id, verb, body)
        self._note(verdict.commitment)
        if not verdict.ok or verdict.commitment is None:
            raise refusal_of(verdict)
        if verb in (Verb.ADAPT, Verb.AMEND):
            self.warnings = verdict.warnings
        return verdict.commitment

    def _note(self, commitment: Commitment | None) -> None:
        if commitment and commitment.revision > self.commitment.revision:
            self.commitment = commitment
            if not self._is_left:
                self._caller.heartbeats.follow(commitment)

    async def _follow(self, revision: int) -> AsyncGenerator[Event]:
        async with self._caller.listen(subjects.event(self.commitment_id, "*")) as live:
            heard: Event | None = None
            while True:
                if heard is None or _revision(heard) > revision + 1:
                    news = await self._missed(revision)
                else:
                    news = [heard] if _revision(heard) > revision else []
                if news:
                    self._note(news[-1].commitment)
                    revision = _revision(news[-1])
                for event in news:
                    yield event
                # No `asyncio.timeout`, as above: this may run in the clean-up of a cancelled task.
                silence = asyncio.get_running_loop().call_later(_SILENCE_S, live.put_nowait, None)
                try:
                    heard = await live.get()
                finally:
                    silence.cancel()

    async def _missed(self, revision: int) -> list[Event]:
        try:
            return await read_history(self._caller, self.commitment_id, revision)
        except Refusal as refusal:
            if refusal.retryable:
                return []
            raise


async def read_history(caller: Caller, commitment_id: str, after: int = 0) -> list[Event]:
    events: list[Event] = []
    while True:
        page = await caller.ask(HistoryPage, subjects.api(commitment_id, "history"), {"after": after})
        events += page.events
        if page.next is None:
            return events
        after = page.next


def has_met(commitment: Commitment, condition: Callable[[Commitment], bool]) -> bool:
    """Raises `already_ended` where the commitment never will meet the condition."""
    if condition(commitment):
        return True
    if _is_over(commitment, condition):
        refusal = Refusal(Code.ALREADY_ENDED, f"{commitment.commitment_id} is {commitment.state}: {commitment.reason}")
        refusal.commitment = commitment
        raise refusal
    return False


def _revision(event: Event) -> int:
    """Each event raises the revision by one, except `rejected`, which changes nothing and is not in the history."""
    return event.commitment.revision if event.commitment and event.type is not EventType.REJECTED else 0


def _is_applied(commitment: Commitment) -> bool:
    enforcement = commitment.enforcement
    # Trouble that still lies ahead has an `ask` commitment recovering, and keeps nothing from its current phase.
    is_only_warned = commitment.state is State.RECOVERING and commitment.at_risk and not commitment.degraded_since
    return (
        (commitment.state is State.ACTIVE or bool(is_only_warned))
        and enforcement.status == "applied"
        and enforcement.profile == commitment.schedule[0].profile
    )


def _is_over(commitment: Commitment, condition: Callable[[Commitment], bool]) -> bool:
    """After its end a commitment changes once more, when the network confirms the release."""
    if not commitment.state.ended:
        return False
    released = commitment.enforcement.model_copy(update={"status": "released", "profile": None})
    return not condition(commitment.model_copy(update={"enforcement": released}))
