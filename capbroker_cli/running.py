"""Runs a command's coroutine, and turns SIGINT and SIGTERM into an orderly stop."""

import asyncio
import signal
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

try:
    from uvloop import new_event_loop

    _new_loop: Callable[[], asyncio.AbstractEventLoop] = new_event_loop
except ImportError:
    _new_loop = asyncio.new_event_loop

T = TypeVar("T")

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# nats-py can swallow a cancellation. A second one must wait until the first has had time to clean up.
_CANCEL_AGAIN_S = 15.0


class Stopped(Exception):
    """A signal ended the work, which has cleaned up after itself."""

    def __init__(self, number: int) -> None:
        self.exit_code = 128 + number


def run(work: Coroutine[object, object, T]) -> T:
    handlers = {number: signal.getsignal(number) for number in _SIGNALS}
    try:
        with asyncio.Runner(loop_factory=_new_loop) as runner:
            return runner.run(work)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


async def until_stopped(work: Coroutine[object, object, T]) -> T:
    """Cancel the work on the first signal, and raise `Stopped`. Later signals do not disturb the clean-up."""
    loop = asyncio.get_running_loop()
    signalled: asyncio.Future[int] = loop.create_future()

    def note(number: int) -> None:
        if not signalled.done():
            signalled.set_result(number)

    def handle(number: int, frame: object) -> None:
        if not loop.is_closed():
            loop.call_soon_threadsafe(note, number)

    for number in _SIGNALS:
        signal.signal(number, handle)
    task = asyncio.create_task(work)
    racers: list[asyncio.Future[Any]] = [task, signalled]
    await asyncio.wait(racers, return_when=asyncio.FIRST_COMPLETED)
    while not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=_CANCEL_AGAIN_S)
    if task.cancelled():
        raise Stopped(signalled.result())
    return task.result()
