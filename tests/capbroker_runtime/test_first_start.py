"""Replicas that start together on an empty database."""

import asyncio

import asyncpg

from broker.store.store_format import SCHEMA
from capbroker_runtime.store.postgres import Postgres
from tests.support.waiting import eventually


async def test_each_finds_what_the_first_has_made_while_it_waited(postgres_url):
    stores = [Postgres(postgres_url, SCHEMA) for _ in range(3)]
    holder = await asyncpg.connect(postgres_url)

    async def all_wait():
        waiting = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"
        return await holder.fetchval(waiting) == len(stores)

    await holder.execute("SELECT pg_advisory_lock($1)", SCHEMA.application_id)
    opening = asyncio.gather(*(each.open() for each in stores))
    await eventually(all_wait)
    await holder.close()
    await opening
    assert len({await each.store_id() for each in stores}) == 1
    for each in stores:
        await each.close()
