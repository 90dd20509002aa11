"""`capbroker.Client`, blocking."""

import asyncio
import atexit
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from threading import RLock
from typing import Any, Self

from capbroker.caller import Body
from capbroker.client import Client as AsyncClient
from capbroker.sync.loop_thread import LoopThread, closed
from capbroker.sync.stream import Stream
from capbroker.sync.workflow import Workflow
from capbroker.workflow import Workflow as AsyncWorkflow
from capbroker_schemas.capacity import AnnouncedChange, Preview
from capbroker_schemas.commitment import Commitment, Event, State, Verdict
from capbroker_schemas.envelope import Envelope
from capbroker_schemas.sync import SyncReport
from capbroker_schemas.trajectory import Trajectory


class Client:
    """A connection to the Broker, with the arguments, calls and refusals of `capbroker.Client`.

    Use it in `with`, or keep it and `close` it. It connects at `open`, or else at the first call. A thread of its own
    keeps the connection and sends the heartbeats.
    """

    def __init__(
        self, url: str | None = None, *, timeout_s: float = 60.0, retry: bool = True, context: str | None = None
    ) -> None:
        self._client = AsyncClient(url, timeout_s=timeout_s, retry=retry, context=context)
        self._thread: LoopThread | None = None
        self._is_closed = False
        # The workflows whose `with` block some thread is in.
        self._entered: set[AsyncWorkflow] = set()
        self._lock = RLock()

    def __enter__(self) -> Self:
        return self.open()

    def __exit__(self, *error: object) -> None:
        self.close()

    def open(self) -> Self:
        """Connect now, or raise `unavailable`. This also opens a client that has been closed."""
        with self._lock:
            self._is_closed = False
            self._opened()
        return self

    def close(self) -> None:
        """Abort what is queued or inside a `with` block, and disconnect. Calls that still wait raise `unavailable`.

        A client that is open when the program exits is closed then.
        """
        with self._lock:
            thread, self._thread, self._is_closed = self._thread, None, True
            atexit.unregister(self.close)
            if thread and thread.is_open:
                thread.close(self._disconnect())

    def submit(
        self, trajectory: Trajectory | Mapping[str, Any], *, agent: str, key: str, traceparent: str | None = None
    ) -> Workflow:
        """Wait for admission. The same trajectory under the same key gives the same commitment again.

        With `start_within_s` this waits out the queue, beyond `timeout_s`. Ctrl-C or `close` leaves the queue.
        """
        thread = self._opened()
        workflow = thread.run(self._client.submit(trajectory, agent=agent, key=key, traceparent=traceparent))
        return Workflow(thread, workflow, self._entered)

    def attach(self, commitment_id: str) -> Workflow:
        """Take up a commitment that exists, as after a restart of your own program."""
        thread = self._opened()
        return Workflow(thread, thread.run(self._client.attach(commitment_id)), self._entered)

    def send(
        self,
        commitment_id: str,
        verb: str,
        body: Body = None,
        *,
        request_id: str | None = None,
        traceparent: str | None = None,
    ) -> Verdict:
        """Send any verb, and return the Broker's verdict as it is, also where it is a refusal."""
        thread = self._opened()
        return thread.run(self._client.send(commitment_id, verb, body, request_id=request_id, traceparent=traceparent))

    def commitments(self, agent: str | None = None, *, state: State | None = None) -> Stream[Commitment]:
        """One agent's commitments, or every agent's, in the order of their IDs."""
        return Stream(self._opened(), self._client.commitments(agent, state=state))

    def history(self, commitment_id: str) -> list[Event]:
        return self._opened().run(self._client.history(commitment_id))

    @contextmanager
    def watch(self, scope: str | None = None, *, timeout_s: float | None = None) -> Iterator[Stream[Event]]:
        """The live events of one commitment ID, of one agent, or of all, from when the block is entered.

        What happens while this client is disconnected is missed. `Workflow.events` misses nothing.
        """

        async def watching() -> AsyncIterator[Any]:
            async with self._client.watch(scope) as events:
                yield "subscribed"
                async for event in events:
                    yield event

        with Stream(self._opened(), watching(), timeout_s) as stream:
            stream._next(None)
            yield stream

    def envelope(self, domain: str = "default") -> Envelope:
        return self._opened().run(self._client.envelope(domain))

    def set_capacity(
        self,
        amounts: Mapping[str, float],
        *,
        domain: str = "default",
        start_at: datetime | None = None,
        duration_s: float | None = None,
        source: str | None = None,
    ) -> None:
        """Tell a domain's Network Agent what the network can carry, such as `{"uplink_mbps": 12}`."""
        self._opened().run(
            self._client.set_capacity(amounts, domain=domain, start_at=start_at, duration_s=duration_s, source=source)
        )

    def preview_capacity(
        self,
        amounts: Mapping[str, float],
        *,
        domain: str = "default",
        start_at: datetime | None = None,
        duration_s: float | None = None,
        source: str | None = None,
    ) -> Preview:
        """Whom the same call of `set_capacity` would affect. Nothing changes."""
        return self._opened().run(
            self._client.preview_capacity(
                amounts, domain=domain, start_at=start_at, duration_s=duration_s, source=source
            )
        )

    def capacity_changes(self, *, domain: str = "default") -> list[AnnouncedChange]:
        """The changes that hold now or lie ahead, in the order of their starts."""
        return self._opened().run(self._client.capacity_changes(domain=domain))

    def withdraw_capacity_change(self, change_id: str, *, domain: str = "default") -> None:
        """Take back a change, by the `id` that `capacity_changes` gives it."""
        self._opened().run(self._client.withdraw_capacity_change(change_id, domain=domain))

    def sync(self) -> SyncReport:
        """Run one pass of the State Synchronizer."""
        return self._opened().run(self._client.sync())

    def _opened(self) -> LoopThread:
        with self._lock:
            if self._is_closed:
                raise closed()
            if self._thread is None:
                thread = LoopThread()
                try:
                    thread.run(self._client.__aenter__())
                except BaseException:
                    thread.close(self._disconnect())
                    raise
                self._thread = thread
                atexit.register(self.close)
            return self._thread

    async def _disconnect(self) -> None:
        """A thread that is inside a workflow's block would find no connection left for its abort."""
        entered, self._entered = self._entered.copy(), set()
        try:
            await asyncio.gather(*(workflow.__aexit__(None) for workflow in entered))
        finally:
            await self._client.__aexit__()
