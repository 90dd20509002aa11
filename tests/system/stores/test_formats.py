"""A store that any released format wrote opens, whole, and its work goes on."""

import asyncio
import json

import pytest

from broker.store import store_format as broker_format
from capbroker_runtime.store.engines import database_at
from capbroker_schemas.commitment import State
from na_adapter.service import Adapter
from na_adapter.settings import DomainSettings
from na_adapter.store import store_format as adapter_format
from tests.support.samples import iso
from tests.support.waiting import eventually
from tests.system.stores import fixtures
from tests.system.stores.write_fixture import trajectory


def test_every_format_has_a_fixture():
    kept = {part for name in fixtures.NAMES for part in name.split("-")}
    for service, schema in ("broker", broker_format.SCHEMA), ("adapter", adapter_format.SCHEMA):
        for version in range(1, len(schema.migrations) + 1):
            assert f"{service}{version}" in kept, "run python -m tests.system.stores.write_fixture"


# Format 1 knew no PostgreSQL.
STORES = [*((each, "sqlite") for each in fixtures.NAMES), *((each, "postgres") for each in fixtures.NAMES[1:])]


@pytest.fixture
async def seen(bare, monkeypatch, name, engine):
    if engine == "sqlite":
        return fixtures.unpack(name, bare.directory, monkeypatch)
    return await fixtures.unpack_in_postgres(name, bare.postgres_url, monkeypatch)


@pytest.mark.parametrize(("name", "engine"), STORES)
async def test_a_store_opens_whole_and_its_work_goes_on(bare, seen):
    assert {each["commitment"]["state"] for each in seen["commitments"].values()} == set(State)
    await bare.start_broker(**fixtures.BROKER)
    await fixtures.check_broker_is_whole(bare, seen)
    await bare.start_adapter(**fixtures.DOMAIN)
    await fixtures.check_work_goes_on(bare)


@pytest.mark.parametrize(("name", "engine"), [each for each in STORES if each[0] < "broker3"])
async def test_an_outage_that_an_old_store_had_ahead_outlasts_a_later_change(bare, seen):
    now = seen["written_at"]
    steps = {"uplink_mbps": [[0, None], [now - 1, 70], [now + 50_000, 0], [now + 51_800, 70]]}
    database = database_at(bare.store("adapter"), adapter_format.SCHEMA)
    await database.open()
    await database.write([("UPDATE capacity SET changes = ?", [(json.dumps(steps),)])])
    await database.close()
    await bare.start_adapter(**fixtures.DOMAIN)
    await bare.start_broker(**fixtures.BROKER)

    await bare.client.set_capacity({"uplink_mbps": 500})
    await bare.stop_adapter()
    await bare.start_adapter(**fixtures.DOMAIN)
    changes = (await bare.ask("qos.na.default.changes"))["changes"]
    assert [each["amounts"]["uplink_mbps"] for each in changes] == [500, 0]
    during, after = (trajectory(start_at=iso(now + ahead_s)) for ahead_s in (50_100, 52_000))
    assert (await bare.client.send("robot.during", "submit", during)).error.code == "not_supportable"
    assert (await bare.client.send("robot.after", "submit", after)).ok


@pytest.mark.parametrize(("name", "engine"), [each for each in STORES if each[0] > "broker3"])
async def test_a_pause_a_queue_a_wait_a_loan_and_a_heartbeat_go_on(bare, seen):
    async def send(key, verb="get"):
        verdict = await bare.client.send(f"robot.{key}", verb)
        assert verdict.ok
        return verdict.commitment

    domains = {"yard": DomainSettings.model_validate(fixtures.YARD)}
    bare.adapter = await Adapter(bare.nats.url, bare.store("adapter"), domains).__aenter__()
    await bare.start_broker(**fixtures.BROKER)
    yard = bare.adapter.domains["yard"]
    steady = {"robot.paused": "video-sd", "robot.heartbeat": "video-sd"}
    assert yard.driver.flows == steady | {"robot.elastic": "video-hd"}
    assert len(yard.agent.queue) == 1
    drop, outage = (await bare.ask("qos.na.yard.changes"))["changes"]
    assert (drop["source"], outage["source"]) == ("radio", "works")
    assert (await send("paused")).paused_until
    assert (await send("heartbeat", "alive")).at_risk

    for change in outage, drop:
        await bare.ask("qos.na.yard.withdraw", {"id": change["id"]})
    await bare.event("robot.queued", "commit_ack")
    await send("queued", "start")
    on_4k = dict.fromkeys(("robot.elastic", "robot.waiting", "robot.queued"), "video-4k")
    await eventually(lambda: yard.driver.flows == steady | on_4k)
    assert not (await send("paused", "resume")).paused_until
    await bare.event("robot.waiting", "recover_ack")
    await asyncio.gather(*(send(key, "done") for key in ("paused", "heartbeat", "elastic", "waiting", "queued")))
    await eventually(lambda: not yard.agent.bookings)


@pytest.mark.parametrize("name", fixtures.NAMES)
async def test_the_adapter_sends_what_it_had_left_unsent(bare, monkeypatch, name):
    fixtures.unpack(name, bare.directory, monkeypatch)
    results = await bare.listen("qos.net.robot.pending.default.result")
    await bare.start_adapter(**fixtures.DOMAIN)
    assert (await eventually(lambda: results))[0]["ok"]
