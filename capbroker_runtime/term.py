"""A term: the time for which a process owns some leases, and all the work that it does under them.

A term begins with nothing in memory but what it reads from the store. So a first start, a restart, a hand-over and a
takeover are all the same thing.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from functools import partial

from nats.aio.msg import Msg

from capbroker.nats.connection import BUS_ERRORS
from capbroker_runtime import clock
from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.bus.outbox import Outbox
from capbroker_runtime.bus.outgoing import Outgoing
from capbroker_runtime.bus.tail import Tail
from capbroker_runtime.errors import Deposed
from capbroker_runtime.store.database import persist
from capbroker_runtime.store.tenure import Tenure, unmark
from capbroker_runtime.tasks import Tasks
from capbroker_runtime.telemetry.logs import log

_COMMIT_AT_END_S = 1.0
_FLUSH_AT_END_S = 2.0
_MAX_FORGET_INTERVAL_S = 60.0
_FORGET_CHUNK = 128


class Term:
    def __init__(
        self, tenure: Tenure, bus: Bus, lease_of: Callable[[Outgoing], str], on_fault: Callable[[BaseException], None]
    ) -> None:
        self.names = tenure.names
        self.database = tenure.database
        self.bus = bus
        self.outbox = Outbox(
            bus, self.database, self.names, lease_of if tenure.is_shared else None, lambda: self.is_held
        )
        self.tasks = Tasks(self._fail)
        # Closed after the tasks have stopped.
        self.resources = AsyncExitStack()
        self.has_begun = asyncio.Event()
        self._tenure = tenure
        self._senders = Tasks(self._fail)
        self._on_fault = on_fault
        self._is_deposed = False
        self._tail: Tail | None = None
        self._ending: asyncio.Task[None] | None = None

    @property
    def is_held(self) -> bool:
        """Ask this right before acting on the world outside the store, which no fence covers."""
        # Once false, always false: some work has been dropped on that answer, even if a late renewal then succeeds.
        self._is_deposed = self._is_deposed or not self._tenure.is_held()
        return not self._is_deposed

    def begin(
        self, start: Callable[[], Awaitable[None]], on_late: Callable[[Outgoing], None] = lambda message: None
    ) -> None:
        """`start` spawns the owner's work on the term's tasks, and returns once it is being done."""

        async def run() -> None:
            await persist(self.outbox.load)
            self._senders.spawn(self.outbox.run(on_late))
            self._senders.spawn(self.outbox.keep_swept())
            await start()
            if self._tenure.is_shared:
                await persist(partial(self.database.write, [unmark(self.names)]))
            self.has_begun.set()

        self.tasks.spawn(run())

    async def end(self) -> None:
        """If the leases are still held, the commit in progress is finished and all that is committed gets said."""
        self._ending = self._ending or asyncio.create_task(self._end())
        await asyncio.shield(self._ending)

    async def _end(self) -> None:
        await self._within(_COMMIT_AT_END_S, self.outbox.writing.acquire)
        await self.tasks.stop()
        await self.resources.aclose()
        if self.bus.connection.is_connected:
            await self._within(_FLUSH_AT_END_S, self.outbox.flushed)
        await self._senders.stop()
        await self._within(_COMMIT_AT_END_S, self.outbox.sweep)

    def follow(self, tail: Tail) -> None:
        self._tail = tail
        self.tasks.spawn(tail.run())

    async def unread(self) -> int:
        """How far the term lags behind the stream that it follows."""
        return await self._tail.lag() if self._tail else 0

    async def subscribe(self, subject: str, receive: Callable[[Msg], Awaitable[None]]) -> None:
        subscription = await self.bus.connection.subscribe(subject, cb=receive)

        async def unsubscribe() -> None:
            with suppress(*BUS_ERRORS):
                await subscription.unsubscribe()

        self.resources.push_async_callback(unsubscribe)

    async def keep_forgetting(self, retention_s: float, forget: Callable[[float, int], Awaitable[int]]) -> None:
        """`forget` removes at most so many of what ended before a time, and says how many it found."""
        while True:
            await asyncio.sleep(min(retention_s / 4, _MAX_FORGET_INTERVAL_S))
            while await persist(partial(forget, clock.current().ago(retention_s), _FORGET_CHUNK)) == _FORGET_CHUNK:
                pass

    async def _within(self, limit_s: float, work: Callable[[], Awaitable[object]]) -> None:
        if self.is_held:
            with suppress(TimeoutError, Deposed):
                async with asyncio.timeout(limit_s):
                    await work()

    def _fail(self, error: BaseException) -> None:
        if isinstance(error, Deposed):
            log.warning("a commit was fenced off", reason=str(error))
            self._is_deposed = True
        else:
            self._on_fault(error)
