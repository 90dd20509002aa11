"""An event loop in a thread of its own, so that pings and heartbeats go on however long a caller blocks."""

import asyncio
from collections.abc import Coroutine
from concurrent.futures import CancelledError, Future
from threading import RLock, Thread
from typing import Any, TypeVar

from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal

T = TypeVar("T")


class LoopThread:
    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._stop = asyncio.Event()
        self._is_closed = False
        # Keeps a call from being handed to a loop that has stopped. A signal handler may enter it a second time.
        self._lock = RLock()
        self._thread = Thread(target=self._serve, name="capbroker client", daemon=True)
        self._thread.start()

    @property
    def is_open(self) -> bool:
        """A child of `fork` inherits this object, but not its thread."""
        return not self._is_closed and self._thread.is_alive()

    def start(self, call: Coroutine[Any, Any, T]) -> Future[T]:
        with self._lock:
            if self.is_open:
                return asyncio.run_coroutine_threadsafe(call, self._loop)
        call.close()
        raise closed()

    def run(self, call: Coroutine[Any, Any, T], timeout_s: float | None = None) -> T:
        """A timeout or Ctrl-C cancels the call, which then cleans up in the background."""
        future = self.start(call)
        try:
            return self.result(future, timeout_s)
        finally:
            future.cancel()

    def result(self, future: Future[T], timeout_s: float | None = None) -> T:
        try:
            return future.result(timeout_s)
        except CancelledError:
            raise closed() from None
        except Refusal as refusal:
            if refusal.code is Code.UNAVAILABLE and self._is_closed:
                raise closed() from None
            raise

    def close(self, last: Coroutine[Any, Any, None]) -> None:
        """Take no more calls, run `last`, and then cancel the calls that still wait."""
        with self._lock:
            ending, self._is_closed = self.start(last), True
            ending.add_done_callback(lambda _: self._loop.call_soon_threadsafe(self._stop.set))
        self._thread.join()
        ending.result()

    def _serve(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._until_stopped())

    async def _until_stopped(self) -> None:
        await self._stop.wait()
        while tasks := asyncio.all_tasks() - {asyncio.current_task()}:  # nats-py can swallow a cancellation.
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=0.1)


def closed() -> Refusal:
    return Refusal(Code.UNAVAILABLE, "the client is closed, or was opened by another process")
