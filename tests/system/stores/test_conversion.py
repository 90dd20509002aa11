"""A store from before format 4 has its rows rewritten. Every event and verdict stays the same, whatever interrupts."""

import json
import sqlite3
from contextlib import closing

import pytest

from broker.model.packing import unpack_event
from broker.rules.batch import RequestKey
from broker.store import conversion
from broker.store.commitment_repository import CommitmentRepository
from broker.store.store_format import SCHEMA
from capbroker_runtime.store import migration
from capbroker_runtime.store.engines import database_at
from evaluation.rig.processes import Process
from tests.support.waiting import eventually
from tests.system.stores import fixtures

OLD = fixtures.NAMES[:3]
STORES = [*((each, "sqlite") for each in OLD), *((each, "postgres") for each in OLD[1:])]


class Killed(Exception):
    pass


@pytest.fixture
async def database(tmp_path, postgres_if_chosen, monkeypatch, name):
    if postgres_if_chosen:
        await fixtures.unpack_in_postgres(name, postgres_if_chosen, monkeypatch)
    else:
        fixtures.unpack(name, tmp_path, monkeypatch)
    database = database_at(postgres_if_chosen or str(tmp_path / "broker.db"), SCHEMA)
    await database.open()
    yield database
    await database.close()


async def convert(database):
    await conversion.convert_records(database)
    await conversion.convert_messages(database)


async def as_written(database):
    events = await database.read("SELECT commitment_id, revision, event FROM old_history")
    verdicts = await database.read("SELECT commitment_id, verb, request_id, verdict FROM old_idempotency")
    assert events
    assert verdicts
    return {tuple(row[:-1]): json.loads(row[-1]) for row in (*events, *verdicts)}


async def as_read(database):
    repository = CommitmentRepository(database)
    records = await repository.records([row[0] for row in await database.read("SELECT commitment_id FROM commitments")])
    asked = " UNION ".join(f"SELECT commitment_id, verb, request_id FROM {each}idempotency" for each in ("", "old_"))
    keys = [RequestKey(*row) for row in await database.read(asked)]
    messages = {tuple(key): row.verdict for key, row in (await repository.remembered(keys, records)).items()}
    for each in records:
        messages |= {(each, revision): event for revision, event in await repository.history(each, 0, 1000)}
    return {key: json.loads(body) for key, body in messages.items()}


@pytest.mark.parametrize(("name", "engine"), STORES)
async def test_all_is_the_same_though_it_was_stopped_after_every_step(database, monkeypatch):
    before, write, steps = await as_written(database), database.write, []

    async def write_and_die(statements):
        await write(statements)
        steps.append(statements)
        raise Killed

    monkeypatch.setattr(migration, "_ROWS_AT_ONCE", 7)
    monkeypatch.setattr(database, "write", write_and_die)
    while True:
        try:
            await convert(database)
            break
        except Killed:
            if len(steps) % 4 == 0 and not await database.read("SELECT 1 FROM old_commitments"):
                assert await as_read(database) == before, "the Broker is at work by now"
    assert len(steps) > 10
    assert await as_read(database) == before
    assert await database.read("SELECT 1 FROM old_history UNION ALL SELECT 1 FROM old_idempotency") == []
    assert {row[0] for row in await database.read("SELECT devices FROM commitments")} == {" 10.45.0.7 "}

    # A slower replica repeats each step, after this one has gone on.
    await write([("DELETE FROM records", [()]), ("UPDATE commitments SET state = 'newer'", [()])])
    for statements in steps:
        await write(statements)
    assert await database.read("SELECT 1 FROM records UNION ALL SELECT 1 FROM commitments WHERE state != 'newer'") == []


@pytest.mark.parametrize(("name", "engine"), [(OLD[-1], "sqlite")])
async def test_events_are_packed_and_one_that_cannot_be_rebuilt_is_kept_as_it_is(database):
    odd = "UPDATE old_history SET event = json_set(event, '$.commitment.colour', 'red') WHERE revision = 2"
    await database.write([(odd, [()])])
    before = await as_written(database)
    await convert(database)
    assert await as_read(database) == before
    rows = await database.read("SELECT revision, event FROM history")
    assert {revision for revision, event in rows if isinstance(unpack_event(event), bytes)} == {2}


async def test_a_broker_that_is_killed_while_it_migrates_goes_on_from_there(bare, monkeypatch):
    fixtures.unpack(OLD[-1], bare.directory, monkeypatch)
    monkeypatch.undo()
    path = bare.directory / "broker.db"

    def query(sql):
        with closing(sqlite3.connect(path)) as store, store:
            return store.execute(sql).fetchall()

    query("""
        WITH RECURSIVE copies (number) AS (SELECT 1 UNION ALL SELECT number + 1 FROM copies WHERE number < 800)
        INSERT INTO history SELECT created_at, commitment_id, revision + 100 * number, event FROM history, copies
        WHERE commitment_id = 'robot.released'
    """)
    [(events,)] = query("SELECT count(*) FROM history")
    broker = Process(bare.directory, "broker", "--nats", bare.nats.url, "--store", path)
    try:
        await broker.spawn()
        await eventually(
            lambda: '"part":"history"' in broker.log and query("SELECT 1 FROM history WHERE revision > 100")
        )
        await broker.kill()
        [(left,)] = query("SELECT count(*) FROM old_history WHERE revision > 100")
        assert query("SELECT count(*) FROM history WHERE revision > 100") == [(800 * 9 - left,)]
        await broker.start()
        await eventually(lambda: not query("SELECT 1 FROM old_history LIMIT 1"))
    finally:
        await broker.kill()
    assert f'"of":{events}' in broker.log
    assert query("SELECT count(*) FROM history WHERE revision > 100") == [(800 * 9,)]
