"""An asynchronous iterator, read by blocking."""

import asyncio
import weakref
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from enum import Enum, auto
from queue import Empty, SimpleQueue
from typing import Self, TypeVar

from capbroker.sync.loop_thread import LoopThread

T = TypeVar("T")

# Bounds the memory that a slow reader costs.
_MAX_READ_AHEAD = 1024
_FULL_PAUSE_S = 0.05


class _Mark(Enum):
    END = auto()


class Stream(Iterator[T]):
    """An iterator that any thread may read or close. Dropping it closes it too.

    With `timeout_s`, `next` raises `TimeoutError` after that long without an item. Nothing is lost, and `next` may be
    called again.
    """

    def __init__(self, thread: LoopThread, source: AsyncIterator[T], timeout_s: float | None = None) -> None:
        items: SimpleQueue[T | _Mark] = SimpleQueue()
        self._thread = thread
        self._items = items
        self._timeout_s = timeout_s
        self._is_closed = False
        self._reading = thread.start(_read(source, items))
        self._reading.add_done_callback(lambda _: items.put(_Mark.END))
        # At the program's exit the client closes, and that ends the reading.
        weakref.finalize(self, self._reading.cancel).atexit = False

    def __next__(self) -> T:
        return self._next(self._timeout_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """End the iteration, also for a thread that waits in it."""
        self._is_closed = True
        self._reading.cancel()

    def _next(self, timeout_s: float | None) -> T:
        try:
            item = self._items.get(timeout=None if timeout_s is None else max(0, timeout_s))
        except Empty:
            raise TimeoutError("nothing came within timeout_s") from None
        if item is not _Mark.END and not self._is_closed:
            return item
        self._items.put(_Mark.END)  # For the next reader.
        if not self._is_closed:
            self._thread.result(self._reading)  # Raises whatever cut the reading short.
        raise StopIteration


async def _read(source: AsyncIterator[T], items: SimpleQueue[T | _Mark]) -> None:
    try:
        async for item in source:
            items.put(item)
            while items.qsize() >= _MAX_READ_AHEAD:
                await asyncio.sleep(_FULL_PAUSE_S)
    finally:
        if isinstance(source, AsyncGenerator):
            await source.aclose()
