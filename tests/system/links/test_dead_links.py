"""A link to NATS that goes silent or is reset, for the services and the `Client` alike."""

import asyncio
import re
import socket
import struct

import pytest
import trustme
import uvloop

from capbroker import Client
from capbroker.nats.connection import CannotStart, connect
from capbroker_cli.hosting.nats_server import NatsServer
from evaluation.rig.ports import lasting_port
from evaluation.rig.relay import Relay
from tests.support.samples import ROOT, inspection
from tests.support.waiting import PATIENCE_S, eventually
from tests.system.links.servers import broker_on, nats_with, runs_a_job, services_on


async def clog(connection):
    """Fill a silent link's socket, as a long backlog does on a real network."""
    lost = connection._connection_lost()
    for _ in range(32):
        if not lost.done():
            await connection.publish("filler", bytes(1_000_000))


def certified(directory, monkeypatch):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(directory / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(own := directory / "server.pem")
    monkeypatch.setenv("NATS_CA", str(directory / "ca.pem"))
    return {"cert_file": str(own), "key_file": str(own), "timeout": 30}


@pytest.mark.parametrize(
    ("scheme", "run", "count"),
    [("nats", uvloop.run, 600), ("tls", uvloop.run, 600), ("tls", asyncio.run, 60), ("wss", asyncio.run, 60)],
    ids=["plain", "tls", "tls without uvloop", "websocket"],
)
def test_all_come_back_from_a_silent_link_with_submissions_under_way(
    tmp_path, monkeypatch, quick_pings, scheme, run, count
):
    settings, web_port = {"ping_interval": "1s", "ping_max": 2}, lasting_port()
    if scheme == "tls":
        settings["tls"] = certified(tmp_path, monkeypatch)
    if scheme == "wss":
        settings["websocket"] = {"listen": f"127.0.0.1:{web_port}", "tls": certified(tmp_path, monkeypatch)}

    async def play():
        async with (
            nats_with(tmp_path, **settings) as nats,
            Relay(web_port if scheme == "wss" else nats.port) as relay,
            services_on(url := f"{scheme}://127.0.0.1:{relay.port}", tmp_path, admission_timeout_s=120) as services,
            Client(url, timeout_s=120) as client,
        ):
            async with client.watch() as events:
                submissions = [client.submit(inspection(), agent="robot", key=f"job-{each}") for each in range(count)]
                jobs = asyncio.gather(*submissions)
                await anext(events)
            relay.silence()
            assert not jobs.done()
            await asyncio.gather(clog(client._caller.connection), *(clog(each.bus.connection) for each in services))
            assert {job.commitment.state for job in await jobs} == {"committed"}
            assert relay.accepted >= 6
            assert len([each async for each in client.commitments()]) == count

    run(play())


async def test_a_call_keeps_its_time_limit_and_a_close_ends_while_the_socket_is_full(bare, monkeypatch):
    monkeypatch.setattr("capbroker.nats.link._PING_S", 3600)
    monkeypatch.setattr("capbroker.nats.link._CLOSE_S", 0.1)
    async with Relay(bare.nats.port) as relay, asyncio.timeout(PATIENCE_S):
        async with Client(f"nats://127.0.0.1:{relay.port}", timeout_s=0.2) as client:
            relay.silence()
            connection = client._caller.connection
            clogging = asyncio.create_task(clog(connection))
            await eventually(connection._transport._io_writer.transport.get_write_buffer_size)
            verdicts = await asyncio.gather(*(client.send("robot.job", "done", bytes(200_000)) for _ in range(20)))
            assert {(each.error.code, each.error.retryable) for each in verdicts} == {("unavailable", True)}
            assert not clogging.done()
        await clogging


class Resetting(Relay):
    """Greets each of its next few callers as NATS does, and then resets the connection."""

    greetings = ()

    def _accept(self, reader, writer):
        if not self.greetings:
            return super()._accept(reader, writer)
        writer.write(self.greetings.pop())
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        return writer.transport.abort()


@pytest.mark.parametrize("run", [uvloop.run, asyncio.run], ids=["uvloop", "asyncio"])
def test_all_come_back_after_reconnects_that_are_reset_after_the_greeting(tmp_path, monkeypatch, run):
    monkeypatch.setattr("capbroker.caller._ATTEMPT_S", 0.5)

    async def play():
        async with (
            NatsServer(tmp_path / "nats") as nats,
            Resetting(nats.port) as relay,
            services_on(url := f"nats://127.0.0.1:{relay.port}", tmp_path),
            Client(url) as client,
        ):
            greeting = b'INFO {"server_id": "x", "version": "2.15.1", "max_payload": 1048576, "headers": true}\r\n'
            relay.greetings = 3 * [b"INFO\r\n", b"INFO []\r\n", greeting[:20], greeting]
            relay.cut()
            await runs_a_job(client)
            assert not relay.greetings

    run(play())


async def test_a_reader_does_not_wait_for_an_answer_that_was_lost_with_the_old_link(bare, monkeypatch):
    async with Relay(bare.nats.port) as relay, broker_on(f"nats://127.0.0.1:{relay.port}", bare.directory) as broker:
        asked = asyncio.Event()

        async def unanswered(stream):
            asked.set()
            await asyncio.Event().wait()

        with monkeypatch.context() as patch:
            patch.setattr(broker.bus.jetstream, "stream_info", unanswered)
            relay.cut()
            await eventually(asked.is_set)
        relay.cut()
        await eventually(lambda: all(each.is_following for each in broker.bus.followers))


async def test_a_service_whose_connection_cannot_come_back_fails(bare, monkeypatch):
    async with Relay(bare.nats.port) as relay, broker_on(f"nats://127.0.0.1:{relay.port}", bare.directory) as broker:
        with broker.bus.on_reconnect(lambda: 1 / 0):
            relay.cut()
            with pytest.raises(CannotStart, match="closed the connection: division by zero"):
                await asyncio.wait_for(broker.watch(), PATIENCE_S)
        assert await broker.health.needs_restart()


async def answers_every_request_again(nats, directory, broker_login="", operator_login=""):
    """The Broker is back at once, but the server shares the requests with its silent connection until it drops that."""
    async with (
        nats,
        Relay(nats.port) as relay,
        broker_on(f"nats://{broker_login}127.0.0.1:{relay.port}", directory),
    ):
        operator = await connect(f"nats://{operator_login}127.0.0.1:{nats.port}", "test")

        async def all_are_answered():
            requests = [operator.request("qos.api.robot.job.get", b"", 1) for _ in range(24)]
            answers = await asyncio.gather(*requests, return_exceptions=True)
            return not any(isinstance(each, Exception) for each in answers)

        try:
            relay.silence()
            assert not await all_are_answered()
            await eventually(all_are_answered)
        finally:
            await operator.close()


async def test_a_silent_connection_soon_swallows_no_more_requests(tmp_path, monkeypatch, quick_pings):
    for role in ("BROKER", "ADAPTER", "OPERATOR"):
        monkeypatch.setenv(f"{role}_PASSWORD", "secret")
    embedded = NatsServer(tmp_path / "embedded/nats")
    shipped = NatsServer(tmp_path / "shipped/nats", config=ROOT / "deploy/nats/server.conf")
    await asyncio.gather(
        answers_every_request_again(embedded, tmp_path / "embedded"),
        answers_every_request_again(shipped, tmp_path / "shipped", "broker:secret@", "operator:secret@"),
    )
    files = [(ROOT / f"deploy/nats/{each}.conf").read_text() for each in ("server", "cluster")]
    alone, clustered = (re.findall(r"(?m)^ping_.*", each) for each in files)
    assert clustered == alone
