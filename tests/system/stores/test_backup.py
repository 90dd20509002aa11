"""`backup` and `restore`, as far as the files go."""

import asyncio
import os
import shutil
import sqlite3
import zlib
from contextlib import closing
from itertools import count

import pytest

from broker.model.record import load
from capbroker_cli.commands.stores import backup, restore
from capbroker_cli.stores import backups
from tests.support.samples import filming
from tests.system.stores import fixtures


def rows(store, sql):
    with closing(sqlite3.connect(store)) as connection:
        return connection.execute(sql).fetchall()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"}


@pytest.fixture
def data(tmp_path, monkeypatch):
    """A stopped data folder, in the current directory."""
    (folder := tmp_path / "data #1?").mkdir()
    fixtures.unpack(fixtures.NAMES[0], folder, monkeypatch)
    monkeypatch.chdir(folder)
    return folder


def refusal(capsys, command, *arguments):
    with pytest.raises(SystemExit, match="1"):
        command(*map(str, arguments))
    [line] = capsys.readouterr().err.splitlines()
    return line


async def test_a_backup_under_load_shows_one_moment_with_every_verdict_given_before_it(stack):
    admitted, enough = [], asyncio.Event()

    async def work(agent):
        numbers = count()
        while not enough.is_set():
            workflow = await stack.client.submit(filming(), agent=agent, key=(key := f"job-{next(numbers)}"))
            admitted.append(f"{agent}.{key}")
            await workflow.abort()

    robots = [asyncio.create_task(work(f"robot-{each}")) for each in range(2)]
    await stack.event("robot-1.job-2", "abort")
    for number in range(5):
        before, copy = set(admitted), stack.directory / "backups" / f"{number}.db"
        await asyncio.to_thread(backup, str(stack.directory / "broker.db"), str(copy))
        stored = "SELECT commitment_id, record, compressed FROM commitments LEFT JOIN records USING (commitment_id)"
        stored += " LEFT JOIN archive USING (commitment_id)"
        revisions = {each: load(live or zlib.decompress(final)).revision for each, live, final in rows(copy, stored)}
        assert before <= revisions.keys()
        assert revisions == dict(rows(copy, "SELECT commitment_id, count(*) FROM history GROUP BY 1"))
    enough.set()
    await asyncio.gather(*robots)
    assert sorted(os.listdir(stack.directory / "backups")) == [f"{number}.db" for number in range(5)]


async def test_a_data_folder_comes_back_whole_on_an_empty_machine(bare, monkeypatch):
    (old := bare.directory / "old").mkdir()
    seen = fixtures.unpack(fixtures.NAMES[0], old, monkeypatch)
    backup(str(old), str(bare.directory / "copy"))
    shutil.rmtree(old)
    restore(str(bare.directory / "copy"), str(bare.directory))
    await bare.start_broker(**fixtures.BROKER)
    await fixtures.check_broker_is_whole(bare, seen)
    await bare.start_adapter(**fixtures.DOMAIN)
    await fixtures.check_work_goes_on(bare)


def test_a_backup_is_no_more_readable_than_its_store(data):
    os.chmod("broker.db", 0o600)
    backup("sqlite:///broker.db", "copy.db")
    assert os.stat("copy.db").st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("command", "arguments", "words"),
    [
        (backup, ["broker.db", "adapter.db"], "overwrites nothing"),
        (backup, ["broker.db", "broker.db"], "overwrites nothing"),
        (backup, ["broker.db", "notes.txt/copy.db"], "notes.txt"),
        (backup, ["missing.db", "copy.db"], "no store at"),
        (backup, ["..", "copy"], "no store at"),
        (backup, ["notes.txt", "copy.db"], "not a database"),
        (backup, ["other.db", "copy.db"], "not a store of"),
        (backup, ["cut.db", "copy.db"], "cut.db"),
        (backup, ["postgresql://me:secret@127.0.0.1/qos", "copy.db"], "pg_dump"),
        (restore, ["cut.db", "broker.db"], "cut.db"),
        (restore, ["adapter.db", "broker.db"], "is one of the Broker"),
        (restore, ["broker.db", "broker.db"], "the backup itself"),
        (restore, ["broker.db", "."], "one store's file"),
        (restore, [".", "broker.db"], "a data folder"),
    ],
)
def test_a_refusal_is_one_line_and_changes_nothing(data, capsys, command, arguments, words):
    (data / "notes.txt").write_text("not a database, but long enough to be looked at " * 9)
    rows("other.db", "CREATE TABLE things (name TEXT)")
    whole = (data / "broker.db").read_bytes()
    (data / "cut.db").write_bytes(whole[: len(whole) // 2].ljust(len(whole), b"\0"))
    before = contents(data)
    line = refusal(capsys, command, *arguments)
    assert words in line
    assert "secret" not in line
    assert contents(data) == before
    assert not list(data.glob(".*"))


@pytest.mark.parametrize("command", [backup, restore])
def test_a_disk_that_fails_on_the_second_store_leaves_nothing_half_done(data, capsys, monkeypatch, command):
    copy, sync = data.parent / "copy", backups._sync
    if command is restore:
        backup(str(data), str(copy))
        rows("adapter.db", "CREATE TABLE newer (name TEXT)")
    before = contents(data.parent)

    def fail_on_the_broker(path):
        if path.name == "broker.db":
            raise OSError(28, "No space left on device")
        sync(path)

    monkeypatch.setattr(backups, "_sync", fail_on_the_broker)
    assert "No space" in refusal(capsys, command, *((data, copy) if command is backup else (copy, data)))
    assert contents(data.parent) == before


async def test_a_store_in_use_is_not_replaced(stack, capsys):
    backup(str(stack.directory / "broker.db"), str(stack.directory / "copy.db"))
    assert "in use" in refusal(capsys, restore, stack.directory / "copy.db", stack.directory / "broker.db")
    assert not list(stack.directory.glob("*replaced*"))


def test_the_replaced_store_is_kept_and_its_write_ahead_log_does_not_reach_the_restored_one(data):
    backup("broker.db", "copy.db")
    (crashed := data / "crashed").mkdir()
    with closing(sqlite3.connect("broker.db")) as store:
        store.executescript("PRAGMA journal_mode = WAL; DELETE FROM history")
        for name in ("broker.db", "broker.db-wal"):
            shutil.copy(name, crashed)
    restore("copy.db", "crashed/broker.db")
    assert rows("crashed/broker.db", "SELECT * FROM history") == rows("copy.db", "SELECT * FROM history") != []
    [kept] = crashed.glob("broker.db.replaced-*[0-9]")
    assert rows(kept, "SELECT * FROM history") == []


def test_a_damaged_store_is_replaced(data):
    backup("broker.db", "copy.db")
    (data / "broker.db").write_bytes(b"rubble" * 1000)
    restore("copy.db", "broker.db")
    assert rows("broker.db", "SELECT count(*) FROM commitments") == [(9,)]


@pytest.mark.parametrize("store", [".", "broker.db"])
def test_a_restore_with_its_paths_swapped_leaves_the_backup_alone(data, capsys, store):
    for name in ("adapter.db", "broker.db"):
        (data / f"{name}.lock").touch()  # As their services leave them.
    backup(store, str(copy := data.parent / "monday"))
    before = contents(data.parent)
    assert "name the backup first" in refusal(capsys, restore, store, copy)
    assert contents(data.parent) == before
    restore(str(copy), store)
