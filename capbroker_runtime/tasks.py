"""An owner for background tasks, so that none is lost, and none fails unnoticed."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress


class Tasks:
    def __init__(self, on_failure: Callable[[BaseException], None] = lambda error: None) -> None:
        self._on_failure = on_failure
        self._running: dict[asyncio.Task[None], None] = {}  # In order, so that a simulated run repeats exactly.
        self._failed = asyncio.Event()
        self._failure: BaseException | None = None

    @property
    def has_failed(self) -> bool:
        return self._failure is not None

    def spawn(self, work: Coroutine[object, object, None]) -> None:
        task = asyncio.create_task(work)
        self._running[task] = None
        task.add_done_callback(self._finished)

    def fail(self, error: BaseException) -> None:
        self._failure = self._failure or error
        self._failed.set()
        self._on_failure(error)

    async def watch(self) -> None:
        """Wait until a task fails, and raise its error."""
        await self._failed.wait()
        assert self._failure is not None
        raise self._failure

    async def supervise(self, work: Coroutine[object, object, None]) -> None:
        """Do work that depends on these tasks. If one of them fails meanwhile, raise its error instead."""
        racers = [asyncio.create_task(work), asyncio.create_task(self.watch())]
        try:
            await asyncio.wait(racers, return_when=asyncio.FIRST_COMPLETED)
            next(racer for racer in reversed(racers) if racer.done()).result()
        finally:
            for racer in racers:
                racer.cancel()
            await asyncio.gather(*racers, return_exceptions=True)

    async def stop(self) -> None:
        # nats-py swallows a cancellation that meets it in mid-flush, so once is not enough.
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running, timeout=0.1)

    def _finished(self, task: asyncio.Task[None]) -> None:
        del self._running[task]
        if not task.cancelled() and (error := task.exception()):
            self.fail(error)


async def wait_for(event: asyncio.Event, timeout_s: float | None) -> bool:
    """Wait until the event is set or the time is up, and say whether it is set."""
    if not event.is_set():
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await event.wait()
    return event.is_set()
