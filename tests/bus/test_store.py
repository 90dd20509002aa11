"""Opening a store: migrations, and refusals that change nothing."""

import sqlite3
from contextlib import closing

import pytest

from capbroker.connection import CannotStart, without_secrets
from capbroker.database import Migration, Schema, database_at
from capbroker.streams import LOG
from tests.support.samples import inspection

FIRST = Migration("CREATE TABLE things (name TEXT); INSERT INTO things VALUES ('kept')")
OLD = Schema("test", 7, [FIRST])
NEW = Schema("test", 7, [FIRST, Migration("ALTER TABLE things ADD COLUMN size INT DEFAULT 3")])


async def contents(path, schema):
    database = database_at(str(path), schema)
    await database.open()
    try:
        return await database.read("SELECT * FROM things")
    finally:
        await database.close()


async def test_an_older_store_is_migrated_whole_or_not_at_all(tmp_path):
    path = tmp_path / "new folder" / "store.db"
    assert await contents(path, OLD) == [("kept",)]
    with pytest.raises(CannotStart):
        await contents(path, Schema("test", 7, [FIRST, Migration("DELETE FROM things; NONSENSE")]))
    assert await contents(f"sqlite:///{path}", NEW) == [("kept", 3)]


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
    for location in (tmp_path / "notes.txt", tmp_path, ":memory:", "mysql://user:secret@host/db"):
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
    await stack.raw.jetstream().delete_stream(LOG)
    await stack.start_broker()
    assert [(each.kind, each.action) for each in (await stack.client.sync()).findings] == [("orphan", "reported")]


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
    ],
)
def test_addresses_are_shown_without_their_secrets(url, shown):
    assert without_secrets(url) == shown
