"""`up`, `broker` and `adapter`, as real processes."""

import asyncio
import json
import os
import signal
import socket
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import httpx
import pytest

from capbroker import Client, State, __version__
from tests.capbroker_cli.checks import assert_one_line
from tests.support.processes import Process, capbroker
from tests.support.samples import inspection
from tests.support.waiting import eventually, free_port

HALL = '[domains.hall.sim]\nlatency = "none"\n'
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="finds the embedded server through /proc")


async def status(url):
    async with httpx.AsyncClient(trust_env=False, timeout=30) as http:
        return (await http.get(url)).status_code


def contents(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def children(process):
    pid = process.process.pid
    return [int(each) for each in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


async def test_version():
    assert (await capbroker("--version")).stdout == f"capbroker {__version__}\n"


async def test_up_serves_the_configured_domain_and_keeps_its_verdicts_through_a_kill(tmp_path):
    (tmp_path / "hall.toml").write_text(HALL)
    async with Process(tmp_path, "up", "--port", 0, "--http-port", 0, "--config", "hall.toml") as up:
        assert await status(f"{up.http_url}/readyz") == 200
        assert f"(console: {up.http_url}/)" in up.output
        assert [await status(up.http_url + path) for path in ("/", "/api/overview", "/metrics")] == [200] * 3
        async with Client(up.url, retry=False) as client:
            await client.submit(inspection(domain="hall"), agent="robot", key="job")
            assert (await client.send("robot.other", "submit", inspection())).error.code == "unknown_domain"
        assert_one_line(await capbroker("up", "--port", 0, cwd=tmp_path), "in use")

        await up.restart()
        async with Client(up.url) as client:
            assert (await client.attach("robot.job")).commitment.state is State.COMMITTED
        assert await up.stop(signal.SIGINT) == 0
        assert len(up.output.splitlines()) == 1
        assert all("event" in json.loads(line) for line in up.log.splitlines())

    data = tmp_path / "capbroker-data"
    with closing(sqlite3.connect(data / "broker.db")) as store:
        store.execute("PRAGMA user_version = 999")
    before = contents(data)
    assert_one_line(await capbroker("up", "--port", 0, cwd=tmp_path), "broker.db", "newer")
    assert contents(data) == before


async def test_separate_services_report_an_outage_of_nats_and_outlive_it(bare, tmp_path):
    (tmp_path / "hall.toml").write_text(HALL)
    common = "--nats", bare.nats.url, "--config", "hall.toml"
    async with (
        Process(tmp_path, "adapter", *common, "--store", "a.db") as adapter,
        Process(tmp_path, "broker", *common, "--store", "b.db", "--http-port", 0) as broker,
    ):
        assert "http" not in adapter.output
        await bare.nats.stop()
        assert await status(f"{broker.http_url}/readyz") == 503
        assert await status(f"{broker.http_url}/healthz") == 200
        await bare.nats.start()

        async def ready():
            return await status(f"{broker.http_url}/readyz") == 200

        await eventually(ready)
        await bare.client.submit(inspection(domain="hall"), agent="robot", key="job")
        assert await asyncio.gather(adapter.stop(), broker.stop()) == [0, 0]


@on_linux
async def test_up_fails_when_its_nats_dies(tmp_path):
    async with Process(tmp_path, "up", "--port", 0) as up:
        [nats] = children(up)
        os.kill(nats, signal.SIGKILL)
        assert await up.wait() == 1
        assert "nats-server ended" in up.log.splitlines()[-1]


@on_linux
@pytest.mark.parametrize("made", ["nats", "adapter.db", "broker.db"])
async def test_a_signal_during_the_start_is_a_clean_stop(tmp_path, made):
    up = await Process(tmp_path, "up", "--port", 0).spawn()
    try:
        await eventually(lambda: (tmp_path / "capbroker-data" / made).exists() and children(up))
        [nats] = children(up)
        assert await up.stop() == 0
    finally:
        await up.kill()
    assert "Traceback" not in up.log
    assert not Path(f"/proc/{nats}").exists()


@pytest.mark.parametrize("option", ["--port", "--http-port"])
async def test_a_taken_port_is_found_before_anything_is_created(tmp_path, option):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert_one_line(await capbroker("up", "--port", 0, option, port, cwd=tmp_path), port, option)
    assert not list(tmp_path.iterdir())


async def test_bad_settings_are_named_and_never_quoted(tmp_path):
    (tmp_path / "bad.toml").write_text('[broker]\ngrace = 5\norphans = "hunter2"\n')
    result = await capbroker("up", "--port", 0, "--config", "bad.toml", cwd=tmp_path)
    assert (result.returncode, result.stdout) == (1, "")
    file, misspelt, wrong = result.stderr.splitlines()
    assert ("bad.toml" in file, "did you mean 'grace_s'" in misspelt, "broker.orphans" in wrong) == (True, True, True)
    assert "hunter2" not in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["bad.toml"]


async def test_an_unreachable_nats(tmp_path):
    url = f"nats://user:hunter2@127.0.0.1:{free_port()}"
    result = await capbroker("broker", "--nats", url, "--store", "b.db", cwd=tmp_path)
    assert_one_line(result, "cannot reach NATS")
    assert "hunter2" not in result.stderr
    assert not list(tmp_path.iterdir())


async def test_a_nats_that_is_too_old(tmp_path):
    async def greet_as_debian_12(reader, writer):
        writer.write(b'INFO {"server_id": "old", "version": "2.9.10", "max_payload": 1048576, "headers": true}\r\n')
        async for line in reader:
            if line.startswith(b"PING"):
                writer.write(b"PONG\r\n")
        writer.close()

    async with await asyncio.start_server(greet_as_debian_12, "127.0.0.1", 0) as server:
        url = f"nats://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        assert_one_line(await capbroker("adapter", "--nats", url, "--store", "a.db", cwd=tmp_path), "2.9", "2.10")
    assert not list(tmp_path.iterdir())
