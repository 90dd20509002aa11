"""Virtual time, and processes that have their own clocks and can die between any two steps."""

import asyncio
from collections.abc import Coroutine
from contextvars import Context, ContextVar
from dataclasses import dataclass, field
from typing import Any

EPOCH = 1_900_000_000.0


@dataclass(eq=False)
class Process:
    name: str
    skew_s: float = 0.0
    is_dead: bool = False
    tasks: dict["asyncio.Task[Any]", None] = field(default_factory=dict)
    context: Context = field(default_factory=Context)

    def __post_init__(self) -> None:
        self.context.run(CURRENT.set, self)

    def spawn(self, work: Coroutine[Any, Any, Any]) -> "asyncio.Task[Any]":
        return asyncio.get_running_loop().create_task(work, context=self.context.copy())

    def kill(self) -> None:
        """Its tasks unwind, but from now on neither the disk nor the bus hears them."""
        self.is_dead = True
        for task in self.tasks:
            task.cancel()


CURRENT: ContextVar[Process | None] = ContextVar("process", default=None)


class VirtualLoop(asyncio.BaseEventLoop):
    """Where a real loop would wait, this one moves its clock."""

    def __init__(self) -> None:
        super().__init__()
        self._now = 0.0
        self._selector = self

    def time(self) -> float:
        return self._now

    def wall_time(self) -> float:
        process = CURRENT.get()
        return EPOCH + self._now + (process.skew_s if process else 0)

    def select(self, timeout_s: float | None) -> list[object]:
        assert timeout_s is not None, "every task waits for another"
        # Never quite zero, or a wait that is too short for the wall clock's precision would repeat for ever.
        self._now += timeout_s + 1e-6
        return []

    def create_task(self, coro: Any, *, context: Context | None = None, **options: Any) -> "asyncio.Task[Any]":
        task = super().create_task(coro, context=context, **options)
        if process := context.get(CURRENT) if context else CURRENT.get():
            process.tasks[task] = None
            task.add_done_callback(process.tasks.pop)
            if process.is_dead:
                task.cancel()
        return task

    def _process_events(self, events: list[object]) -> None:
        pass

    def _write_to_self(self) -> None:
        pass
