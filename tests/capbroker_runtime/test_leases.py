"""The fence on its own, with no service around it. Whole replicas are in tests/system/replicas."""

import asyncio
from contextlib import AsyncExitStack

import pytest

from broker.store.store_format import SCHEMA
from capbroker_runtime.bus.streams import LOG, partition_of
from capbroker_runtime.errors import Deposed, StoreError
from capbroker_runtime.store.database import save_positions
from capbroker_runtime.store.engines import database_at
from capbroker_runtime.store.leases import Leases
from capbroker_runtime.store.position import Position
from tests.support.postgres import fetch
from tests.support.waiting import eventually

NAMES = ["a", "b"]


@pytest.fixture
async def members(postgres_url):
    """Two members who lapse only when a test says so."""
    async with AsyncExitStack() as stack:
        joined = []
        for _ in range(2):
            await (database := database_at(postgres_url, SCHEMA)).open()
            stack.push_async_callback(database.close)
            joined.append(Leases(database, NAMES, evenly=True))
            await joined[-1].join()
            stack.callback(asyncio.create_task(joined[-1].keep_renewed(lambda: True)).cancel)
        yield joined


async def write(tenure, number):
    await tenure.database.write([save_positions(["reader"], Position(number, 0))])


async def lapse(url):
    sql = (
        "UPDATE capbroker_broker.members SET until = now() WHERE member IN (SELECT owner FROM capbroker_broker.leases)"
    )
    await fetch(url, sql)


async def test_a_lease_is_one_members_until_the_databases_clock_says_that_it_has_lapsed(members, postgres_url):
    first, second = members
    old = await first.take(NAMES)
    assert await second.take(NAMES) is None
    await write(old, 1)
    await lapse(postgres_url)
    with pytest.raises(Deposed):
        await write(old, 2)
    new = await second.take(NAMES)
    assert await new.database.position("reader") == (1, 0)


async def test_a_new_term_fences_the_same_members_last_one(members):
    old, new = await members[0].take(NAMES), await members[0].take(["a"])
    await write(new, 1)
    with pytest.raises(Deposed):
        await write(old, 2)


async def test_an_owner_that_stalls_past_its_fence_neither_commits_nor_blocks_its_successor(members, postgres_url):
    first, second = members
    database, stalled, resumed = (await first.take(NAMES)).database, asyncio.Event(), asyncio.Event()

    async def stall(connection):
        await database._fence(connection)
        stalled.set()
        await resumed.wait()

    writing = asyncio.create_task(database.fenced(stall).write([save_positions(["reader"], Position(1, 0))]))
    await stalled.wait()
    await lapse(postgres_url)
    new = await eventually(lambda: second.take(NAMES))
    resumed.set()
    with pytest.raises(StoreError):
        await writing
    assert await new.database.position("reader") is None


async def test_the_partition_that_is_worked_out_here_is_the_servers(stack):
    for number in range(64):
        commitment_id = f"Robot_{number}.job-{'x' * number}"[:70]
        ack = await stack.ask(f"qos.cmd.{commitment_id}.start")
        stored = await stack.raw.jetstream().get_msg(LOG, ack["seq"])
        assert stored.subject.startswith(f"qos.log.{partition_of(commitment_id)}.")
