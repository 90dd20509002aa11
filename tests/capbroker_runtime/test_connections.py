"""The store's connections to PostgreSQL, with no service around them."""

import asyncio
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

import asyncpg
import pytest

from broker.store.store_format import SCHEMA
from capbroker.nats.connection import CannotStart
from capbroker_runtime.errors import StoreError
from capbroker_runtime.store.database import save_positions
from capbroker_runtime.store.leases import Leases
from capbroker_runtime.store.position import Position
from capbroker_runtime.store.postgres import Postgres
from evaluation.rig.ports import lasting_port
from evaluation.rig.relay import Relay
from tests.support.postgres import fetch
from tests.support.waiting import eventually


@asynccontextmanager
async def opened(url):
    await (store := Postgres(url, SCHEMA)).open()
    try:
        yield store
    finally:
        await store.close()


@pytest.fixture
async def relayed(postgres_url):
    port = urlsplit(postgres_url).port
    async with Relay(port) as relay, opened(postgres_url.replace(f":{port}/", f":{relay.port}/")) as store:
        yield store, relay


async def test_a_slow_statement_gets_its_time_and_one_silent_connection_condemns_the_others(relayed, monkeypatch):
    monkeypatch.setattr("capbroker_runtime.store.connections._QUIET_S", 0.1)
    store, relay = relayed
    await asyncio.gather(*(store.read("SELECT pg_sleep(0.5)") for _ in range(4)))
    relay.silence()
    with pytest.raises(StoreError, match="did not answer"):
        await asyncio.wait_for(store.read("SELECT 1"), 20)
    assert await store.read("SELECT 1") == [(1,)]


async def test_a_read_on_a_server_that_was_made_read_only_is_not_believed(relayed):
    store, _ = relayed
    await store.run("SET default_transaction_read_only = on")
    with pytest.raises(StoreError, match="read-only"):
        await store.read("SELECT 1")


async def test_a_read_only_server_is_refused_and_of_several_hosts_one_that_is_down_is_passed_over(postgres_url):
    with pytest.raises(CannotStart, match="must lead to the primary"):
        await Postgres(f"{postgres_url}?default_transaction_read_only=on", SCHEMA).open()
    async with opened(postgres_url.replace("@", f"@127.0.0.1:{lasting_port()},")) as store:
        assert await store.read("SELECT 1") == [(1,)]


async def test_an_owner_that_falls_silent_amid_its_rows_keeps_no_lock(relayed, postgres_url):
    store, relay = relayed
    await (silent := Leases(store, ["a"], evenly=False)).join()
    tenure = await silent.take(["a"])
    blocker = await asyncpg.connect(postgres_url)
    await blocker.execute("BEGIN; INSERT INTO capbroker_broker.positions VALUES ('first', 0, 0)")
    # More than the sockets hold, so that the end of the batch never arrives.
    rows = [("x" * 2**16,)] * 2**9
    first = "INSERT INTO positions SELECT 'first', length(?::text), 0 ON CONFLICT DO NOTHING", rows
    writing = asyncio.create_task(tenure.database.write([first]))
    blocked = "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
    await eventually(lambda: fetch(postgres_url, blocked))
    relay.silence()
    await blocker.close()
    with pytest.raises(StoreError):
        await writing

    async with opened(postgres_url) as other:
        await (successor := Leases(other, ["a"], evenly=False)).join()
        renewing = asyncio.create_task(successor.keep_renewed(lambda: True))
        tenure = await eventually(lambda: successor.take(["a"]))
        await tenure.database.write([save_positions(["first"], Position(1, 0))])
        renewing.cancel()
