"""`capbroker up` on real small disks, which exist only in a mount namespace of its own."""

import asyncio
import os
import subprocess
from contextlib import suppress
from pathlib import Path

import httpx
import pytest

from capbroker import Client
from tests.support.processes import CAPBROKER, environment
from tests.support.samples import inspection
from tests.support.waiting import eventually, free_port
from tests.system.links.servers import runs_a_job

UNSHARE = ("unshare", "--user", "--map-root-user", "--mount", "sh", "-ec")
# The stores and the log share one disk, and the streams have another.
ON_SMALL_DISKS = """
mount -t tmpfs -o size=24m stores data; mkdir data/nats; mount -t tmpfs -o size=4m streams data/nats
exec "$@" 2> data/log
"""
SETTINGS = "[domains.default]\ncapacity = {uplink_mbps = 1e6, downlink_mbps = 1e6}\nsim = {latency = 'none'}\n"


def require_mounts(directory):
    try:
        lack = subprocess.run([*UNSHARE, "mount -t tmpfs trial ."], cwd=directory, capture_output=True).stderr.decode()
    except FileNotFoundError as error:
        lack = str(error)
    if lack:
        (pytest.fail if os.environ.get("REQUIRE_NAMESPACES") else pytest.skip)(f"needs a mount namespace: {lack}")


def fill(folder):
    with suppress(OSError), (folder / "filler").open("wb", buffering=0) as filler:
        for _ in range(32):
            filler.write(bytes(2**20))


async def test_up_is_not_ready_while_a_disk_is_full_and_goes_on_once_it_has_room(tmp_path):
    require_mounts(tmp_path)
    (tmp_path / "data").mkdir()
    (tmp_path / "roomy.toml").write_text(SETTINGS)
    port, http_port = free_port(), free_port()
    arguments = map(str, ["--data", "data", "--config", "roomy.toml", "--port", port, "--http-port", http_port])
    up = await asyncio.create_subprocess_exec(
        *UNSHARE, ON_SMALL_DISKS, "sh", CAPBROKER, "up", *arguments, cwd=tmp_path, env=environment(), stdout=-1
    )
    stores = Path(f"/proc/{up.pid}/root{tmp_path}/data")
    try:
        assert b"ready" in await up.stdout.readline()
        async with (
            Client(f"nats://127.0.0.1:{port}") as client,
            httpx.AsyncClient(base_url=f"http://127.0.0.1:{http_port}", trust_env=False, timeout=30) as http,
        ):

            async def readiness_is(status):
                return (await http.get("/readyz")).status_code == status

            before = await client.submit(inspection(), agent="robot", key="before")
            for case, disks in enumerate([[stores], [stores / "nats"], [stores, stores / "nats"]]):
                for disk in disks:
                    fill(disk)
                # Enough to use up the room that is left in each file's last page.
                meanwhile = asyncio.gather(*(runs_a_job(client, f"job-{case}-{each}") for each in range(12)))
                await eventually(lambda: readiness_is(503))
                assert (await http.get("/healthz")).status_code == 200
                assert not meanwhile.done()

                for disk in disks:
                    (disk / "filler").unlink()
                await meanwhile
                await eventually(lambda: readiness_is(200))

            assert (await before.get()).state == "committed"
            assert [each.state async for each in client.commitments()].count("released") == 36
            assert "NATS was restarted" in (stores / "log").read_text()
        up.terminate()
        assert await up.wait() == 0
    finally:
        with suppress(ProcessLookupError):
            up.kill()
        await up.wait()


async def test_a_first_start_on_a_full_disk_leaves_no_stream_and_no_file(bare, tmp_path):
    require_mounts(tmp_path)
    (tmp_path / "data").mkdir()
    script = 'mount -t tmpfs -o size=4k stores data; echo > data/filler; "$@" 2>&1 || ls data'
    command = CAPBROKER, "broker", "--store", "data/broker.db", "--nats", bare.nats.url
    broker = await asyncio.create_subprocess_exec(
        *UNSHARE, script, "sh", *command, cwd=tmp_path, env=environment(), stdout=-1
    )
    refusal, *files = (await broker.communicate())[0].decode().splitlines()
    assert "No space left" in refusal
    assert files == ["filler"]
    assert await bare.raw.jetstream().streams_info() == []
