"""Set-ups that could diverge are refused, in one line, and the service that runs is not disturbed."""

import asyncio
import subprocess
from secrets import token_hex
from urllib.parse import urlsplit

import pytest
from nats.js.api import SubjectTransform

from capbroker.nats.connection import CannotStart
from capbroker_cli.stores.backups import back_up
from capbroker_runtime.bus.streams import LOG
from tests.support.postgres import fetch, shared_server
from tests.support.samples import filming
from tests.system.replicas.fleet import Fleet


@pytest.mark.parametrize("service", ["broker", "adapter"])
async def test_a_second_service_on_one_sqlite_file(stack, service):
    with pytest.raises(CannotStart, match=r"in use.*Replicas need PostgreSQL"):
        await getattr(stack, f"start_{service}")()
    assert (await stack.client.send("robot.job", "submit", filming())).ok


@pytest.mark.parametrize("service", ["broker", "adapter"])
@pytest.mark.parametrize("engine", ["sqlite", "postgresql"])
async def test_a_second_service_with_another_store_on_one_nats(bare, fleet, service, engine):
    await fleet.add_adapter()
    await fleet.add_broker()
    other = str(bare.directory / "other.db") if engine == "sqlite" else await (await shared_server()).new_database()
    async with Fleet(bare.nats.url, other) as strangers:
        with pytest.raises(CannotStart, match="another"):
            await getattr(strangers, f"add_{service}")()
    if engine == "postgresql":
        assert await fetch(other, "SELECT nspname FROM pg_namespace WHERE nspname LIKE 'capbroker%'") == []
    assert (await bare.client.send("robot.job", "submit", filming())).ok


@pytest.mark.both_engines
@pytest.mark.parametrize("service", ["broker", "adapter"])
async def test_a_second_service_on_a_backup_of_the_store_that_is_in_use(stack, engine, service):
    if engine == "sqlite":
        back_up(stack.directory / f"{service}.db", copy := stack.directory / "copy.db")
    else:
        server = await shared_server()
        copy, dump = await server.new_database(), stack.directory / "dump"
        subprocess.check_call([server.binaries / "pg_dump", "--format=custom", "--file", dump, stack.postgres_url])
        subprocess.check_call([server.binaries / "pg_restore", "--dbname", copy, dump])
        await fetch(copy, f"UPDATE capbroker_{service}.members SET until = now()")  # As it will be in 3 s.
    async with Fleet(stack.nats.url, str(copy)) as strangers:
        with pytest.raises(CannotStart, match="stop that one"):
            await getattr(strangers, f"add_{service}")()
    assert (await stack.client.send("robot.job", "submit", filming())).ok


async def test_a_user_with_no_right_but_to_create_schemas_is_enough(bare, postgres_url):
    url, name = urlsplit(postgres_url), f"plain_{token_hex(4)}"
    await fetch(postgres_url, f"CREATE ROLE {name} LOGIN PASSWORD 'plain'")
    await fetch(postgres_url, f"GRANT CREATE ON DATABASE {url.path[1:]} TO {name}")
    async with Fleet(bare.nats.url, url._replace(netloc=f"{name}:plain@{url.hostname}:{url.port}").geturl()) as fleet:
        await fleet.add_adapter()
        await fleet.add_broker()
        assert (await bare.client.send("robot.job", "submit", filming())).ok


async def test_of_two_brokers_with_different_stores_that_start_together_one_goes_on(bare, fleet):
    async with Fleet(bare.nats.url, str(bare.directory / "other.db")) as strangers:
        started = await asyncio.gather(fleet.add_broker(), strangers.add_broker(), return_exceptions=True)
    assert sorted(type(each).__name__ for each in started) == ["Broker", "CannotStart"]


@pytest.mark.parametrize("service", ["broker", "adapter"])
async def test_a_log_with_another_partition_count(bare, fleet, service):
    await fleet.stop(await fleet.add_broker())
    jetstream = bare.raw.jetstream()
    config = (await jetstream.stream_info(LOG)).config
    ours = config.subject_transform
    config.subject_transform = SubjectTransform(ours.src, ours.dest.replace("(16,", "(32,"))
    await jetstream.update_stream(config)
    with pytest.raises(CannotStart, match="partitions"):
        await getattr(fleet, f"add_{service}")()


async def test_a_database_that_would_acknowledge_before_it_has_synced(fleet):
    await fetch(fleet.store, f"ALTER DATABASE {fleet.store.rpartition('/')[2]} SET synchronous_commit = off")
    with pytest.raises(CannotStart, match="synchronous_commit"):
        await fleet.add_broker()


async def test_more_stream_replicas_than_servers(fleet):
    with pytest.raises(CannotStart, match="replicas"):
        await fleet.add_broker(stream_replicas=3)
