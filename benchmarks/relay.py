"""The bare relay: the contract's hops, messages and synced commits on nats-py and aiosqlite, and nothing else.

It parses no body and checks nothing, so it marks what those libraries can do with no rules at all. A lifecycle is
three commands, three policy commands, their three results, and six events. Each side commits whatever is waiting in
one transaction, speaks only after that, and has every message of a batch acknowledged before it sends the next.

Run: python -m benchmarks.relay broker|adapter NATS_URL
"""

import asyncio
import sys
from collections.abc import AsyncIterator, Iterable
from secrets import token_hex

import aiosqlite
import nats
import uvloop
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import JetStreamContext
from nats.js.api import AckPolicy, ConsumerConfig

from capbroker_runtime.bus.streams import LOG, POLICY, StreamSettings, as_published, ensure_streams

_SCHEMA = """
PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
CREATE TABLE commitments (commitment_id TEXT PRIMARY KEY, step TEXT, body BLOB, position TEXT)
"""
_ACTIONS = {"submit": "reserve", "start": "activate", "done": "release"}


class Side:
    def __init__(self, connection: Client, jetstream: JetStreamContext, store: aiosqlite.Connection) -> None:
        self.connection = connection
        self.jetstream = jetstream
        self._store = store
        self._receipts: list[asyncio.Future[object]] = []

    async def batches(self, stream: str) -> AsyncIterator[list[Msg]]:
        """The cheapest way to read a stream in order: pushed, with no acknowledgements."""
        waiting: list[Msg] = []
        arrived = asyncio.Event()

        async def receive(message: Msg) -> None:
            waiting.append(message)
            arrived.set()

        inbox = self.connection.new_inbox()
        await self.connection.subscribe(inbox, cb=receive)
        await self.jetstream.add_consumer(stream, ConsumerConfig(deliver_subject=inbox, ack_policy=AckPolicy.NONE))
        print("relay ready", flush=True)
        while await arrived.wait():
            arrived.clear()
            batch, waiting[:] = waiting[:], []
            yield batch

    async def commit(self, rows: Iterable[tuple[str, str, bytes, str]]) -> None:
        receipts, self._receipts = self._receipts, []
        await self._store.executemany("INSERT OR REPLACE INTO commitments VALUES (?, ?, ?, ?)", rows)
        await self._store.commit()
        for receipt in receipts:
            await receipt

    async def publish(self, subject: str, body: bytes, headers: dict[str, str] | None = None) -> None:
        headers = headers or {"Nats-Msg-Id": token_hex(12)}
        self._receipts.append(await self.jetstream.publish_async(subject, body, headers=headers))  # type: ignore[arg-type]


async def broker(side: Side) -> None:
    callers: dict[str, str] = {}
    trajectories: dict[str, bytes] = {}

    async def front_door(request: Msg) -> None:
        address = request.subject.removeprefix("qos.api.")
        callers[address] = request.reply
        await side.publish(f"qos.cmd.{address}", request.data, request.headers)

    await side.connection.subscribe("qos.api.>", cb=front_door)
    async for batch in side.batches(LOG):
        rows = []
        for message in batch:
            kind, agent, key, verb, *_ = as_published(message.subject)
            commitment_id = f"{agent}.{key}"
            step = verb if kind == "cmd" else message.data.decode()
            rows.append((commitment_id, step, trajectories.setdefault(commitment_id, message.data), message.reply))
        await side.commit(rows)

        for commitment_id, step, trajectory, _ in rows:
            commitment = b'"commitment":%b}' % trajectory
            if verb := {"reserve": "submit", "start": "start", "done": "done"}.get(step, ""):
                await side.connection.publish(callers.pop(f"{commitment_id}.{verb}"), b'{"ok":true,' + commitment)
            if action := _ACTIONS.get(step):
                await side.publish(f"qos.policy.{commitment_id}.default", b"%b %b" % (action.encode(), trajectory))
            await side.publish(f"qos.evt.{commitment_id}.{step}", b"{" + commitment)
            if step == "release":
                del trajectories[commitment_id]


async def adapter(side: Side) -> None:
    async for batch in side.batches(POLICY):
        rows = []
        for message in batch:
            commitment_id = message.subject.removeprefix("qos.policy.").removesuffix(".default")
            action, _, trajectory = message.data.partition(b" ")
            rows.append((commitment_id, action.decode(), trajectory, message.reply))
        await side.commit(rows)
        for commitment_id, step, _, _ in rows:
            await side.publish(f"qos.net.{commitment_id}.default.result", step.encode())


async def main(role: str, url: str) -> None:
    connection = await nats.connect(url)
    jetstream = connection.jetstream()
    await ensure_streams(jetstream, StreamSettings())
    async with aiosqlite.connect(f"{role}.db") as store:
        await store.executescript(_SCHEMA)
        await {"broker": broker, "adapter": adapter}[role](Side(connection, jetstream, store))


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))
