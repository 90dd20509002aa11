"""`move`: a stopped SQLite store arrives in PostgreSQL whole, or not at all."""

import asyncio
import sqlite3
from contextlib import closing
from dataclasses import replace
from secrets import token_hex
from urllib.parse import urlsplit

import pytest
from msgspec import msgpack

from broker.store.store_format import SCHEMA
from capbroker.nats.connection import CannotStart
from capbroker_cli.stores import moving
from capbroker_cli.stores.moving import move_stores
from capbroker_cli.stores.store_check import check_store
from capbroker_runtime.bus.outgoing import Outgoing
from capbroker_runtime.bus.streams import partition_of
from capbroker_runtime.store.postgres import Postgres
from evaluation.rig.ports import lasting_port
from evaluation.rig.relay import Relay
from tests.support.postgres import fetch
from tests.support.samples import filming
from tests.support.waiting import eventually
from tests.system.replicas.fleet import Fleet
from tests.system.stores import fixtures

ROWS = """SELECT (SELECT count(*) FROM capbroker_broker.history) + (SELECT count(*) FROM capbroker_adapter.bookings)"""


def stores(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.db")}


@pytest.mark.parametrize("name", fixtures.NAMES)
async def test_each_format_arrives_whole_and_its_work_goes_on(bare, postgres_url, monkeypatch, name):
    seen = fixtures.unpack(name, bare.directory, monkeypatch)
    before = stores(bare.directory)
    await move_stores(bare.directory, postgres_url)
    assert stores(bare.directory) == before
    async with Fleet(bare.nats.url, postgres_url) as fleet:
        await fleet.add_broker(**fixtures.BROKER)
        await fixtures.check_broker_is_whole(bare, seen)
        bare.adapter = await fleet.add_adapter(**fixtures.DOMAIN)
        try:
            await fixtures.check_work_goes_on(bare)
        finally:
            bare.adapter = None


async def test_a_moved_store_goes_on_on_the_same_nats_and_its_source_refuses_to_start(stack, postgres_url):
    workflow = await stack.client.submit(filming(), agent="robot", key="job")
    await workflow.start()
    with pytest.raises(CannotStart, match="in use"):
        await move_stores(stack.directory / "broker.db", postgres_url)
    await stack.stop_broker()
    await stack.ask("qos.cmd.robot.job.done")
    await move_stores(stack.directory / "broker.db", postgres_url)

    with pytest.raises(CannotStart, match="was moved to postgresql://127") as refused:
        await stack.start_broker()
    assert postgres_url.split(":")[2].partition("@")[0] not in str(refused.value)
    with pytest.raises(CannotStart, match="was moved"):
        await move_stores(stack.directory / "broker.db", postgres_url)
    async with Fleet(stack.nats.url, postgres_url) as fleet:
        await fleet.add_broker()
        await stack.event("robot.job", "done")
        await eventually(lambda: not stack.flows)
    assert not [each for each in stack.heard if each["type"] == "rejected"], "the log was read a second time"


async def test_each_unsent_message_moves_to_the_lease_of_its_own_partition(stack, postgres_url):
    """A file keeps a commit's messages in one row. Under one lease, a replica would send another's events."""
    jetstream = stack.raw.jetstream()
    await jetstream.update_stream(replace((await jetstream.stream_info("QOS_EVENTS")).config, max_msg_size=1))
    ids = [f"robot.job-{number}" for number in range(20)]
    await asyncio.gather(*(stack.client.send(each, "start") for each in ids))
    await stack.stop_broker()
    await move_stores(stack.directory / "broker.db", postgres_url)

    rows = await fetch(postgres_url, "SELECT lease, messages FROM capbroker_broker.outbox")
    moved = [
        (message.commitment_id, int(lease))
        for lease, packed in rows
        for message in msgpack.decode(packed, type=list[Outgoing])
    ]
    assert sorted(moved) == sorted((each, partition_of(each)) for each in ids)


async def test_a_target_that_holds_a_store_is_refused_and_the_other_store_stays_too(bare, postgres_url, monkeypatch):
    fixtures.unpack(fixtures.NAMES[0], bare.directory, monkeypatch)
    async with Fleet(bare.nats.url, postgres_url) as fleet:
        await fleet.add_broker()
    with pytest.raises(CannotStart, match="already holds a store of the Broker"):
        await move_stores(bare.directory, postgres_url)
    assert await fetch(postgres_url, ROWS) == [(0,)]
    assert not list(bare.directory.glob("*.mov*"))


@pytest.mark.parametrize("fault", ["a row is refused", "a row is changed"])
async def test_a_failure_half_way_moves_nothing_and_can_be_tried_again(tmp_path, postgres_url, monkeypatch, fault):
    fixtures.unpack(fixtures.NAMES[0], tmp_path, monkeypatch)
    copy_table = moving._copy_table

    async def spoil_the_history(connection, table, source):
        if table == "history":
            change = "RAISE 'no room'" if "refused" in fault else "NEW.event = '{}'; RETURN NEW"
            await connection.execute(
                f"CREATE FUNCTION spoil() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {change}; END $$;"
                " CREATE TRIGGER spoil BEFORE INSERT ON history FOR EACH ROW WHEN (NEW.revision = 9)"
                " EXECUTE FUNCTION spoil()"
            )
        return await copy_table(connection, table, source)

    with monkeypatch.context() as patch:
        patch.setattr(moving, "_copy_table", spoil_the_history)
        with pytest.raises(CannotStart, match="nothing was moved"):
            await move_stores(tmp_path, postgres_url)
    assert await fetch(postgres_url, ROWS) == [(0,)]
    assert not list(tmp_path.glob("*.mov*"))
    assert all((await move_stores(tmp_path, postgres_url)).values())


async def test_a_bad_target_or_a_newer_store_is_refused_in_one_line(tmp_path, postgres_url, monkeypatch):
    fixtures.unpack(fixtures.NAMES[0], tmp_path, monkeypatch)
    with closing(sqlite3.connect(tmp_path / "adapter.db")) as store:
        store.execute("PRAGMA user_version = 99")
    for name, url, words in [
        ("broker.db", "other.db", "must be a URL"),
        ("broker.db", f"postgresql://me:secret@127.0.0.1:{lasting_port()}/qos", "cannot open"),
        ("adapter.db", postgres_url, "newer release"),
    ]:
        with pytest.raises(CannotStart, match=words) as refused:
            await move_stores(tmp_path / name, url)
        assert not any(each in str(refused.value) for each in ("\n", "secret"))
    assert not list(tmp_path.glob("*.mov*"))


async def test_a_missing_database_or_right_is_refused_with_its_remedy(bare, postgres_url, monkeypatch):
    fixtures.unpack(fixtures.NAMES[0], bare.directory, monkeypatch)
    url, role = urlsplit(postgres_url), f"plain_{token_hex(4)}"
    await fetch(postgres_url, f"CREATE ROLE {role} LOGIN PASSWORD 'plain'")
    plain = url._replace(netloc=f"{role}:plain@{url.hostname}:{url.port}").geturl()
    with pytest.raises(CannotStart, match=r"does not exist.*createdb"):
        await move_stores(bare.directory, url._replace(path="/missing").geturl())
    with pytest.raises(CannotStart, match="grant it CREATE on the database"):
        await move_stores(bare.directory, plain)

    await move_stores(bare.directory, postgres_url)
    for right in f"CREATE ON DATABASE {url.path[1:]}", "ALL ON SCHEMA capbroker_broker":
        await fetch(postgres_url, f"GRANT {right} TO {role}")
        with pytest.raises(CannotStart, match="another role moved"):
            await Postgres(plain, SCHEMA).open()
        with pytest.raises(CannotStart, match="another role moved"):
            await check_store(plain)


async def test_a_link_that_goes_silent_ends_the_move(tmp_path, postgres_url, monkeypatch):
    fixtures.unpack(fixtures.NAMES[0], tmp_path, monkeypatch)
    port, copy_table = urlsplit(postgres_url).port, moving._copy_table
    async with Relay(port) as relay:

        async def fall_silent(*arguments):
            relay.silence()
            return await copy_table(*arguments)

        monkeypatch.setattr(moving, "_copy_table", fall_silent)
        monkeypatch.setattr(moving, "_ANSWER_S", 1)
        with pytest.raises(CannotStart, match="nothing was moved: PostgreSQL did not answer in time"):
            await moving.move_stores(tmp_path, postgres_url.replace(f":{port}/", f":{relay.port}/"))
    assert not list(tmp_path.glob("*.moved*"))
