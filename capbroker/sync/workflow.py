"""`capbroker.Workflow`, blocking."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any, Self

from capbroker.sync.loop_thread import LoopThread
from capbroker.sync.stream import Stream
from capbroker.workflow import Workflow as AsyncWorkflow
from capbroker.workflow import has_met
from capbroker_schemas.commitment import Commitment, Event
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.trajectory import Phase


class Workflow:
    """Comes from `Client.submit` or `Client.attach`. In `with`, it aborts what the block leaves unfinished.

    `applied`, `until` and `events` wait for ever, or raise `TimeoutError` after their `timeout_s`.
    """

    def __init__(self, thread: LoopThread, workflow: AsyncWorkflow, entered: set[AsyncWorkflow]) -> None:
        self._thread = thread
        self._workflow = workflow
        self._entered = entered

    def __enter__(self) -> Self:
        self._entered.add(self._workflow)
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with suppress(Refusal):  # The client has closed, and has left the block for us.
            self._thread.run(self._workflow.__aexit__(error_type))
            self._entered.discard(self._workflow)

    @property
    def commitment(self) -> Commitment:
        """The newest state that this object has seen."""
        return self._workflow.commitment

    @property
    def commitment_id(self) -> str:
        return self._workflow.commitment_id

    @property
    def warnings(self) -> list[str]:
        """Those of the latest `submit`, `adapt` or `amend` that was accepted."""
        return self._workflow.warnings

    def start(self) -> Commitment:
        return self._thread.run(self._workflow.start())

    def phase(self, name: str) -> Commitment:
        """Enter the next phase. This does not wait for the network; `applied` does."""
        return self._thread.run(self._workflow.phase(name))

    def adapt(
        self, choices: Mapping[str, str] | None = None, *, phases: Sequence[Phase | Mapping[str, Any]] | None = None
    ) -> Commitment:
        """Choose declared profiles by phase, replace the current and later phases, or both. Waits for the network."""
        return self._thread.run(self._workflow.adapt(choices, phases=phases))

    def amend(
        self, *, start_at: datetime | None = None, phases: Sequence[Phase | Mapping[str, Any]] | None = None
    ) -> Commitment:
        """Move or edit the booking before `start`. If that is refused, the old one stands."""
        return self._thread.run(self._workflow.amend(start_at=start_at, phases=phases))

    def pause(self) -> Commitment:
        return self._thread.run(self._workflow.pause())

    def resume(self) -> Commitment:
        return self._thread.run(self._workflow.resume())

    def alive(self) -> Commitment:
        return self._thread.run(self._workflow.alive())

    def done(self) -> Commitment:
        return self._thread.run(self._workflow.done())

    def abort(self, reason: str | None = None) -> Commitment:
        return self._thread.run(self._workflow.abort(reason))

    def get(self) -> Commitment:
        return self._thread.run(self._workflow.get())

    def applied(self, *, timeout_s: float | None = None) -> Commitment:
        """Wait until the network has applied the current phase's profile, through a recovery if there is one."""
        return self._thread.run(self._workflow.applied(), timeout_s)

    def until(self, condition: Callable[[Commitment], bool], *, timeout_s: float | None = None) -> Commitment:
        """Wait until the commitment meets the condition. Raises `already_ended` if it is over without that.

        The condition runs in the caller's thread, so it may block, take locks and call the client.
        """
        deadline = None if timeout_s is None else time.monotonic() + timeout_s
        if not has_met(seen := self.commitment, condition):
            with Stream(self._thread, self._workflow._follow(seen.revision)) as events:
                while not has_met(seen := self.commitment, condition):
                    events._next(None if deadline is None else deadline - time.monotonic())
        return seen

    def events(self, after: int = 0, *, timeout_s: float | None = None) -> Stream[Event]:
        """Each event past the revision `after`, once and in order, up to the one that ends the commitment."""
        return Stream(self._thread, self._workflow.events(after), timeout_s)
