"""An election and a restart of the database are waited out. Meanwhile a caller is told to try again."""

import asyncio
from unittest.mock import AsyncMock

import pytest

from broker.model.settings import BrokerSettings
from broker.service import Broker
from capbroker import Client
from capbroker_runtime.bus.streams import ENVELOPES, EVENTS, LOG, POLICY
from evaluation.rig.nats_cluster import NatsCluster
from evaluation.rig.postgres_server import PostgresServer
from tests.support.samples import filming
from tests.support.waiting import eventually
from tests.system.replicas.fleet import Fleet, everywhere, in_every_partition


async def a_broker_says_try_again(url, verb):
    async def says_so():
        async with Client(url, timeout_s=8, retry=False) as client:
            error = (await client.send("robot.unknown", verb)).error
        is_the_clients_own = "no answer on" in error.message or "nothing answers" in error.message
        return (error.code, error.retryable, is_the_clients_own) == ("unavailable", True, False)

    await eventually(says_so)


async def each_was_started_once(client, fleet):
    await eventually(lambda: len(fleet.flows or ()) == 16)
    for each in in_every_partition():
        assert [event.type for event in await client.history(each)].count("start") == 1


async def test_streams_get_their_replicas_and_an_election_is_waited_out(tmp_path, postgres_url):
    async with NatsCluster(tmp_path) as nats, Fleet(nats.url, postgres_url) as fleet, Client(nats.url) as client:
        await fleet.add_adapter()  # It makes the streams with one replica.
        for _ in range(2):
            broker = await fleet.add_broker(stream_replicas=3)
        for stream in (LOG, EVENTS, POLICY, ENVELOPES):
            await nats.leader(stream)
            assert len((await broker.bus.jetstream.stream_info(stream)).cluster.replicas) == 2
        await everywhere(client, "submit", filming())

        # With a second node down, the election lasts for as long as the test needs.
        leader = nats.nodes[await nats.leader(LOG)]
        follower, survivor = (node for node in nats.nodes.values() if node is not leader)
        for node in (leader, follower):
            node.process.kill()
            await node.process.wait()
        starting = asyncio.create_task(everywhere(client, "start"))
        await a_broker_says_try_again(survivor.url, "abort")
        await follower.start()
        await starting
        await each_was_started_once(client, fleet)


@pytest.mark.parametrize("end", ["stop", "kill"])
async def test_a_restart_of_postgresql_is_waited_out(bare, end):
    async with PostgresServer() as postgres, Fleet(bare.nats.url, postgres.url()) as fleet:
        await fleet.add_adapter()
        for _ in range(2):
            await fleet.add_broker()
        await everywhere(bare.client, "submit", filming())
        await getattr(postgres, end)()
        starting = asyncio.create_task(everywhere(bare.client, "start"))
        await a_broker_says_try_again(bare.nats.url, "get")
        if end == "kill":  # This time until the leases have run out.
            await a_broker_says_try_again(bare.nats.url, "abort")
        assert not await fleet.brokers[0].is_healthy()
        await postgres.start()
        await starting
        await each_was_started_once(bare.client, fleet)
        await fleet.settled()


async def test_a_start_waits_for_a_cluster_that_does_not_answer_yet(tmp_path, monkeypatch):
    monkeypatch.setattr("capbroker_runtime.bus.bus.check_streams", check := AsyncMock(side_effect=[TimeoutError, None]))
    async with NatsCluster(tmp_path) as cluster, Broker(cluster.url, str(tmp_path / "broker.db"), BrokerSettings()):
        assert check.await_count == 2
