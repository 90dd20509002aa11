"""What the Broker and the adapter have in common: a bus, a store, an outbox, and an orderly start and stop."""

import asyncio
from abc import ABC, abstractmethod
from contextlib import AsyncExitStack, suppress
from typing import Self

from capbroker.bus import BUS_ERRORS, Bus
from capbroker.connection import CannotStart
from capbroker.database import Database, Schema, StoreError
from capbroker.outbox import Outbox
from capbroker.tasks import Tasks

_FLUSH_AT_STOP_S = 2.0
_HEALTH_TIMEOUT_S = 2.0


class Service(ABC):
    """Runs inside `async with`, and answers from the moment that the block is entered."""

    def __init__(self, nats_url: str, store: str, schema: Schema, stream_retention_s: float | None = None) -> None:
        self._nats_url = nats_url
        self._store = store
        self._schema = schema
        self._resources = AsyncExitStack()
        self._senders = Tasks()
        self.tasks = Tasks()
        self.bus = Bus(stream_retention_s, on_closed=self.tasks.fail)
        self.database = Database()
        self.outbox = Outbox(self.bus, self.database)

    @abstractmethod
    async def _start(self, resources: AsyncExitStack) -> None:
        """Spawn the service's own work on `tasks`. What is put on `resources` is closed after they have stopped."""

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as resources:
            # Every check comes before the first change, so that a refused start leaves all as it was.
            await self.bus.open(self._nats_url, f"capbroker {self._schema.owner}")
            resources.push_async_callback(self.bus.close)
            await self.database.open(self._store, self._schema)
            resources.push_async_callback(self.database.close)
            try:
                await self.bus.ensure_streams()
            except BUS_ERRORS as error:
                raise CannotStart(f"cannot set up the JetStream streams: {error}") from None

            await self.outbox.load()
            resources.push_async_callback(self._stop_sending)
            own = await resources.enter_async_context(AsyncExitStack())
            resources.push_async_callback(self.tasks.stop)
            self.tasks.spawn(self._senders.watch())
            self._senders.spawn(self.outbox.run())
            self._senders.spawn(self.outbox.keep_swept())
            await self.tasks.supervise(self._start(own))
            self._resources = resources.pop_all()
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._resources.aclose()

    async def watch(self) -> None:
        """Wait for as long as the service runs well, and raise what stops it."""
        await self.tasks.watch()

    async def is_healthy(self) -> bool:
        """Ask JetStream and the store. A connection's own flags stay true after its read loop has died."""
        try:
            async with asyncio.timeout(_HEALTH_TIMEOUT_S):
                await self.bus.jetstream.account_info()
                await self.database.position("")
        except (*BUS_ERRORS, StoreError):
            return False
        return True

    async def _stop_sending(self) -> None:
        if self.bus.connection.is_connected:
            with suppress(TimeoutError):
                async with asyncio.timeout(_FLUSH_AT_STOP_S):
                    await self.outbox.flushed()
        await self._senders.stop()
        await self.outbox.sweep()
