"""NATS as others run it. Each set-up works, or is refused with its remedy."""

import asyncio
from contextlib import suppress

import pytest

from capbroker import Client, Refusal
from capbroker.nats.connection import CannotStart, connect
from capbroker_cli.hosting.nats_server import find_binary
from evaluation.rig.ports import lasting_port
from tests.support.samples import inspection
from tests.support.waiting import eventually
from tests.system.links.servers import adapter_on, broker_on, nats_with, runs_a_job, services_on

MIB = 2**20


def account(**limits):
    return {"accounts": {"PLANT": {"jetstream": limits, "users": [{"user": "u"}]}}, "no_auth_user": "u"}


async def streams_of(url):
    connection = await connect(url, "test")
    try:
        return [each.config for each in await connection.jetstream().streams_info()]
    finally:
        await connection.close()


async def test_a_limit_on_the_size_of_a_pull(tmp_path):
    async with (
        nats_with(tmp_path, jetstream={"limits": {"max_request_batch": 4}}) as nats,
        services_on(nats.url, tmp_path),
        Client(nats.url) as client,
    ):
        await asyncio.gather(*(runs_a_job(client, f"job-{each}") for each in range(10)))


async def test_an_account_that_demands_a_size_for_each_stream(tmp_path):
    async with nats_with(tmp_path, **account(max_bytes_required=True, max_file=100 * MIB)) as nats:
        for service, remedy in [
            (adapter_on(nats.url, tmp_path), "set stream_max_bytes"),
            (broker_on(nats.url, tmp_path), "set stream_max_bytes"),
            (broker_on(nats.url, tmp_path, stream_max_bytes=40 * MIB), "lower stream_max_bytes"),
        ]:
            with pytest.raises(CannotStart, match=remedy):
                await service.__aenter__()
        assert (await streams_of(nats.url), list(tmp_path.glob("*.db*"))) == ([], [])

        async with (
            adapter_on(nats.url, tmp_path, stream_max_bytes=16 * MIB),
            broker_on(nats.url, tmp_path, stream_max_bytes=20 * MIB),
            Client(nats.url) as client,
        ):
            await runs_a_job(client)
        assert [each.max_bytes for each in await streams_of(nats.url)] == 4 * [20 * MIB]


async def test_an_account_with_room_for_only_some_of_the_streams(tmp_path):
    async with nats_with(tmp_path, **account(max_streams=3)) as nats:
        with pytest.raises(CannotStart, match="raise its max_streams"):
            await broker_on(nats.url, tmp_path).__aenter__()
        assert await streams_of(nats.url) == []


async def test_jetstream_in_another_domain_behind_a_leaf_node(tmp_path, monkeypatch):
    address = f"127.0.0.1:{lasting_port()}"
    (tmp_path / "leaf.conf").write_text(f'leafnodes {{remotes: [{{url: "nats://{address}"}}]}}')
    port = lasting_port()
    async with nats_with(tmp_path, "hub", jetstream={"domain": "hub"}, leafnodes={"listen": address}) as hub:
        options = "--config", tmp_path / "leaf.conf", "--addr", "127.0.0.1", "--port", str(port)
        leaf = await asyncio.create_subprocess_exec(find_binary(), *options, stderr=asyncio.subprocess.DEVNULL)
        url = f"nats://127.0.0.1:{port}"

        async def reaches_the_hub():
            with suppress(CannotStart):
                await broker_on(url, tmp_path).rehearse()
                return True

        try:
            monkeypatch.setenv("NATS_JS_DOMAIN", "hub")
            await eventually(reaches_the_hub)
            for wrong in ("", "hup"):
                monkeypatch.setenv("NATS_JS_DOMAIN", wrong)
                with pytest.raises(CannotStart, match="NATS_JS_DOMAIN"):
                    await broker_on(url, tmp_path).__aenter__()

            monkeypatch.setenv("NATS_JS_DOMAIN", "hub")
            for key in ("first", "after-a-restart"):
                async with services_on(url, tmp_path) as (broker, _), Client(url) as client:
                    await runs_a_job(client, key)
                    await eventually(broker.is_healthy)
            assert len(await streams_of(hub.url)) == 4
        finally:
            leaf.kill()
            await leaf.wait()


async def test_a_websocket(tmp_path):
    address = f"127.0.0.1:{lasting_port()}"
    login = {"user": "robot", "password": "right"}
    async with nats_with(tmp_path, websocket={"listen": address, "no_tls": True}, authorization=login) as nats:
        async with services_on(url := f"ws://robot:right@{address}/nats", tmp_path), Client(url) as client:
            await runs_a_job(client)
            phases = [{"name": f"{each:064}", "profile": "telemetry", "duration_s": 1} for each in range(256)]
            job = await client.submit(inspection(phases=phases), agent="robot", key="long")
            assert len((await job.get()).trajectory.phases) == 256
        for url, reason in [
            (f"ws://robot:wrong@{address}", "refused the credentials"),
            (f"ws://127.0.0.1:{nats.port}", "does not speak WebSocket"),
        ]:
            with pytest.raises(Refusal, match=reason):
                await Client(url).__aenter__()
