"""What happens to PostgreSQL under running replicas needs nobody to step in."""

import asyncio
from collections import Counter
from contextlib import asynccontextmanager
from secrets import token_hex
from urllib.parse import urlsplit

import pytest
from structlog.testing import capture_logs

from capbroker import Client
from capbroker.nats.connection import CannotStart
from capbroker_runtime.telemetry.metrics import scrape
from evaluation.rig.postgres_server import PostgresServer, Standby
from evaluation.rig.relay import Relay
from tests.support.postgres import fetch, shared_server
from tests.support.samples import filming
from tests.support.waiting import eventually
from tests.system.replicas.fleet import Fleet, everywhere, in_every_partition, lapse

WENT_BACK = "the store has gone back in time, as after a promotion or a restore"


@asynccontextmanager
async def behind_a_relay(bare, url, **settings):
    """Two Brokers, an adapter and its standby."""
    port = urlsplit(url).port
    async with Relay(port) as address, Fleet(bare.nats.url, url.replace(f":{port}/", f":{address.port}/")) as fleet:
        for _ in range(2):
            await fleet.add_adapter()
            await fleet.add_broker(**settings)
        yield fleet, address


async def reports_a_loss(replicas):
    lines = [line for each in replicas for line in (await scrape([each.metrics])).decode().splitlines()]
    return max(float(each.split()[-1]) for each in lines if each.startswith("capbroker_store_went_back_")) > 0


async def work_that_will_be_lost(bare, fleet):
    await everywhere(bare.client, "abort", name="old")
    await everywhere(bare.client, "submit", filming())
    await everywhere(bare.client, "start")
    await eventually(lambda: len(fleet.flows) == 16)
    await eventually(lambda: not any(each.ownership.unsent() for each in [*fleet.brokers, *fleet.adapters]))


async def nothing_is_missing(bare, fleet):
    await eventually(lambda: reports_a_loss(fleet.brokers))
    await eventually(lambda: reports_a_loss(fleet.adapters))
    assert Counter([each.state async for each in bare.client.commitments()]) == {"aborted": 16, "active": 16}
    await eventually(lambda: set(fleet.flows or ()) == set(in_every_partition()))
    await everywhere(bare.client, "done")
    await eventually(lambda: fleet.flows == {})
    assert not [each for each in bare.heard if each["type"] == "rejected"]
    for service in [*fleet.brokers, *fleet.adapters]:
        await eventually(service.is_healthy)


async def test_after_a_switchover_reads_see_every_verdict_and_deadlines_fire(bare):
    async with (
        PostgresServer() as primary,
        Standby(primary) as standby,
        behind_a_relay(bare, primary.url(), grace_s=1) as (fleet, address),
    ):
        await everywhere(bare.client, "submit", filming(), name="old")
        await everywhere(bare.client, "get", name="old")
        await standby.switch_over()
        address.target = standby.port
        await everywhere(bare.client, "submit", filming())
        await everywhere(bare.client, "get")
        for each in in_every_partition():
            await bare.event(each, "timeout")
        assert not await reports_a_loss([*fleet.brokers, *fleet.adapters])


@pytest.mark.parametrize("is_remembered", [True, False], ids=["from memory", "from the streams"])
async def test_a_promotion_that_loses_commits_heals_within_the_lease(bare, monkeypatch, is_remembered):
    if not is_remembered:
        monkeypatch.setattr("capbroker_runtime.store.rewinds._REMEMBERED_BYTES", 0)
    async with (
        PostgresServer() as primary,
        Standby(primary) as standby,
        behind_a_relay(bare, primary.url()) as (fleet, address),
    ):
        await everywhere(bare.client, "submit", filming(), name="old")
        await standby.fall_behind()
        await standby.promote()
        await work_that_will_be_lost(bare, fleet)
        await bare.client.set_capacity({"uplink_mbps": 9000})
        pause = f"qos.api.{in_every_partition()[0]}.pause", {}, {"Request-Id": "once"}
        assert (await bare.ask(*pause))["ok"]
        assert (await bare.client.send(in_every_partition()[0], "resume")).ok
        for schema in ("capbroker_broker", "capbroker_adapter"):  # However long the work took, no lease has run out.
            await fetch(standby.url(), f"UPDATE {schema}.members SET until = now() + interval '3 s'")

        with capture_logs() as logs:
            address.target = standby.port
            await primary.kill()
            await everywhere(bare.client, "get")  # Never `unknown_commitment`, not even at first.
            if is_remembered:
                assert (await bare.ask(*pause))["duplicate"]
            await nothing_is_missing(bare, fleet)
        assert WENT_BACK in [each["event"] for each in logs]
        if is_remembered:
            [change] = (await bare.ask("qos.na.default.changes"))["changes"]
            assert change["amounts"] == {"uplink_mbps": 9000}


async def test_a_dump_that_is_restored_under_running_replicas_is_caught_up(bare, postgres_url):
    binaries, dump = (await shared_server()).binaries, bare.directory / "dump"

    async def run(program, *arguments):
        assert await (await asyncio.create_subprocess_exec(binaries / program, *arguments)).wait() == 0

    async with behind_a_relay(bare, postgres_url) as (fleet, _):
        await everywhere(bare.client, "submit", filming(), name="old")
        await run("pg_dump", "--format=custom", "--file", dump, postgres_url)
        await work_that_will_be_lost(bare, fleet)
        await run("pg_restore", "--clean", "--dbname", postgres_url, dump)
        await nothing_is_missing(bare, fleet)


async def test_a_replica_that_owns_nothing_notices_and_reports(fleet):
    owner, standby = await fleet.add_adapter(), await fleet.add_adapter()
    await lapse(owner)
    await fetch(fleet.store, "UPDATE capbroker_adapter.leases SET epoch = 0")
    await eventually(lambda: reports_a_loss([standby]))
    await eventually(lambda: standby.domains and standby.is_healthy())


async def test_a_store_that_comes_back_in_another_format_stops_the_service(fleet):
    broker = await fleet.add_broker()
    await fetch(fleet.store, "DELETE FROM capbroker_broker.format WHERE version > 2")
    await fetch(fleet.store, "DELETE FROM capbroker_broker.members")
    with pytest.raises(CannotStart, match="now has format 2; start the service again"):
        await broker.watch()
    await fleet.brokers.pop().__aexit__()


async def test_silent_connections_are_replaced(bare, postgres_url, monkeypatch):
    monkeypatch.setattr("capbroker_runtime.store.connections._QUIET_S", 0.5)
    async with behind_a_relay(bare, postgres_url) as (fleet, address), Client(bare.nats.url, timeout_s=25) as client:
        await everywhere(client, "submit", filming())
        await everywhere(client, "get")
        address.silence()
        await asyncio.gather(everywhere(client, "start"), everywhere(client, "get"))
        await eventually(lambda: len(fleet.flows or ()) == 16)
        address.silence()  # Nor may a stop wait for them.


async def test_refused_logins_are_waited_out(bare, postgres_url):
    url, role = urlsplit(postgres_url), f"plain_{token_hex(4)}"
    await fetch(postgres_url, f"CREATE ROLE {role} LOGIN PASSWORD 'plain'")
    await fetch(postgres_url, f"GRANT CREATE ON DATABASE {url.path[1:]} TO {role}")
    plain = url._replace(netloc=f"{role}:plain@{url.hostname}:{url.port}").geturl()
    async with behind_a_relay(bare, plain) as (fleet, address):
        await everywhere(bare.client, "submit", filming())
        await fetch(postgres_url, f"ALTER ROLE {role} NOLOGIN")
        address.cut()
        await eventually(lambda: not any(each.ownership.reaches_store for each in [*fleet.brokers, *fleet.adapters]))
        await fetch(postgres_url, f"ALTER ROLE {role} LOGIN")
        await everywhere(bare.client, "start")
        await eventually(lambda: len(fleet.flows or ()) == 16)
