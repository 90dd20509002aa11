"""A store on either engine: migrations, transactions, and refusals that change nothing."""

import sqlite3
from contextlib import asynccontextmanager, closing

import pytest

from capbroker.nats.connection import CannotStart
from capbroker.nats.context import without_secrets
from capbroker_runtime.bus.streams import LOG
from capbroker_runtime.store.database import Migration, Schema
from capbroker_runtime.store.engines import database_at
from tests.support.postgres import fetch
from tests.support.samples import inspection

FIRST = Migration("CREATE TABLE things (name TEXT); INSERT INTO things VALUES ('kept')")
OLD = Schema("test", 7, [FIRST])
NEW = Schema("test", 7, [FIRST, Migration("ALTER TABLE things ADD COLUMN size INT DEFAULT 3")])


@asynccontextmanager
async def opened(location, schema):
    database = database_at(str(location), schema)
    await database.open()
    try:
        yield database
    finally:
        await database.close()


async def contents(location, schema):
    async with opened(location, schema) as database:
        return await database.read("SELECT * FROM things")


@pytest.fixture
def location(tmp_path, postgres_if_chosen):
    return postgres_if_chosen or f"sqlite:///{tmp_path}/new folder/store.db"


@pytest.mark.both_engines
async def test_an_older_store_is_migrated_whole_or_not_at_all(location):
    assert await contents(location, OLD) == [("kept",)]
    with pytest.raises(CannotStart):
        await contents(location, Schema("test", 7, [FIRST, Migration("DELETE FROM things; NONSENSE")]))
    assert await contents(location, NEW) == [("kept", 3)]
    with pytest.raises(CannotStart, match="newer release"):
        await contents(location, OLD)


@pytest.mark.both_engines
async def test_a_write_is_whole_or_nothing(location):
    async with opened(location, NEW) as database:
        insert = "INSERT INTO things VALUES (?, ?)", [("a", 1), ("b", 2)]
        with pytest.raises(Exception, match="nowhere"):
            await database.write([insert, ("DELETE FROM nowhere WHERE name = ?", [("a",)])])
        assert await database.read("SELECT name FROM things") == [("kept",)]
        await database.write([insert])
        assert await database.look_up("SELECT size FROM things WHERE name = ?", [("b",), ("c",), ("a",)]) == [
            (2,),
            (1,),
        ]


@pytest.mark.both_engines
async def test_text_sorts_by_its_bytes_and_any_cursor_is_taken(location):
    async with opened(location, OLD) as database:
        await database.write([("INSERT INTO things VALUES (?)", [(each,) for each in ("a.b", "a-c", "B", "a_a")])])
        rows = await database.read("SELECT name FROM things WHERE name > ? ORDER BY name", ["B\0"])
        assert [row[0] for row in rows] == ["a-c", "a.b", "a_a", "kept"]


async def test_a_postgres_that_could_lose_a_commit_is_refused(postgres_url):
    with pytest.raises(CannotStart, match="synchronous_commit"):
        await contents(f"{postgres_url}?synchronous_commit=off", OLD)


async def test_a_wrong_postgres_url_is_refused_in_one_line(postgres_url):
    address = postgres_url.rpartition("@")[2]
    for location in (
        f"postgresql://nobody:secret@{address}",
        f"postgresql://nobody@{address}?password=secret",
        "postgresql://user:secret@127.0.0.1:port/db",
        "postgresql://user:secret@[/db",
    ):
        with pytest.raises(CannotStart) as refused:
            await contents(location, OLD)
        assert "\n" not in str(refused.value)
        assert "secret" not in str(refused.value)


@pytest.mark.parametrize(
    ("schema", "advice"), [(OLD, "newer release"), (Schema("other", 8, [FIRST] * 2), "of its own")]
)
async def test_a_newer_or_foreign_store_is_refused_untouched(tmp_path, schema, advice):
    await contents(tmp_path / "store.db", NEW)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(CannotStart, match=advice):
        await contents(tmp_path / "store.db", schema)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


async def test_what_is_no_store_is_refused_in_one_line(tmp_path):
    (tmp_path / "notes.txt").write_text("not a database, but long enough to be looked at " * 9)
    for location in (
        tmp_path / "notes.txt",
        tmp_path,
        ":memory:",
        "mysql://user:secret@host/db",
        "host=db password=secret",
    ):
        with pytest.raises(CannotStart) as refused:
            await contents(location, OLD)
        assert "\n" not in str(refused.value)
        assert "secret" not in str(refused.value)


async def test_commits_are_synced(stack):
    assert list(await stack.broker.database._writer.execute_fetchall("PRAGMA synchronous")) == [(2,)]
    with closing(sqlite3.connect(stack.directory / "broker.db")) as store:
        assert store.execute("PRAGMA journal_mode").fetchone() == ("wal",)


async def test_a_second_broker_on_one_store_is_refused(stack):
    with pytest.raises(CannotStart, match="in use"):
        await stack.start_broker()


async def test_a_broker_with_another_store_is_refused_until_the_log_is_removed(stack):
    await stack.client.submit(inspection(), agent="robot", key="job")
    await stack.stop_broker()
    for path in stack.directory.glob("broker.db*"):
        path.unlink()
    with pytest.raises(CannotStart, match="another Broker's store"):
        await stack.start_broker()
    assert not list(stack.directory.glob("broker.db*"))
    await stack.raw.jetstream().delete_stream(LOG)
    await stack.start_broker()
    assert [(each.kind, each.action) for each in (await stack.client.sync()).findings] == [("orphan", "reported")]


async def test_a_broker_that_is_refused_leaves_a_database_empty(stack, postgres_url):
    stack.postgres_url = postgres_url
    with pytest.raises(CannotStart, match="another Broker's store"):
        await stack.start_broker()
    assert await fetch(postgres_url, "SELECT 1 FROM pg_namespace WHERE nspname LIKE 'capbroker%'") == []


async def test_stream_replicas_on_a_single_server_are_refused_by_name(bare):
    with pytest.raises(CannotStart, match="stream_replicas needs a cluster"):
        await bare.start_broker(stream_replicas=3)


async def test_a_log_with_other_partitions_is_refused_before_a_store_is_made(bare):
    await bare.raw.jetstream().add_stream(name=LOG, subjects=["qos.cmd.>", "qos.net.>"])
    with pytest.raises(CannotStart, match="partitions"):
        await bare.start_broker()
    assert not list(bare.directory.glob("broker.db*"))


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("nats://u:p@a:1,nats://b:2,tls://t@c", "nats://a:1,nats://b:2,tls://c"),
        ("u:p@w@a", "a"),
        ("nats://a", "nats://a"),
        ("postgresql+asyncpg://u:p@a/db", "postgresql+asyncpg://a/db"),
    ],
)
def test_addresses_are_shown_without_their_secrets(url, shown):
    assert without_secrets(url) == shown
