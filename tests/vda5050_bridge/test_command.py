"""`capbroker vda5050` as a process, with the fleet that npm's vda-5050-lib simulates."""

import asyncio
import os
import re
import shutil
from pathlib import Path
from subprocess import PIPE

import pytest

from capbroker import Client
from tests.support.processes import Process, capbroker
from tests.support.waiting import PATIENCE_S, eventually
from tests.vda5050_bridge.fleet import AGENT, MINIMAL

EXAMPLE = Path(__file__).parents[2] / "examples" / "vda5050"


@pytest.fixture
async def library():
    if (EXAMPLE / "node_modules" / "vda-5050-lib").exists() and shutil.which("node"):
        return
    if not (os.environ.get("REQUIRE_NPM") or shutil.which("npm")):
        pytest.skip("vda-5050-lib needs Node.js and npm")
    npm = await asyncio.create_subprocess_exec("npm", "install", "--no-audit", "--no-fund", cwd=EXAMPLE)
    assert await npm.wait() == 0


async def test_a_third_partys_fleet_runs_an_order_through_a_pause_a_drop_and_a_kill_of_the_bridge(library, tmp_path):
    config = EXAMPLE / "fleet.toml"
    async with Process(tmp_path, "up", "--port", 0, "--mqtt-port", 0, "--config", config) as up:
        (mqtt,) = re.findall(r"mqtt://[\d.:]+", up.output)
        command = "vda5050", "--mqtt", mqtt, "--nats", up.url, "--config", config
        async with Process(tmp_path, *command) as bridge, Client(up.url) as client:
            fleet = await asyncio.create_subprocess_exec("node", "fleet.js", mqtt, cwd=EXAMPLE, stdin=PIPE, stdout=PIPE)
            try:
                async with asyncio.timeout(2 * PATIENCE_S):
                    await eventually(lambda: '"event":"start"' in bridge.log)
                    order = await client.attach(f"{AGENT}.order_3A17")
                    await order.until(lambda now: now.paused_until and now.enforcement.profile == "video-hd")
                    await client.set_capacity({"uplink_mbps": 5})
                    await order.until(lambda now: now.enforcement.profile == "video-sd")
                    await bridge.restart()
                    said, _ = await fleet.communicate(b"\n")
                    await order.until(lambda now: now.state.ended)
            finally:
                if fleet.returncode is None:
                    fleet.kill()
                    await fleet.wait()

            assert said.decode().endswith("the order is finished\n")
            assert [(each.workflow_id, each.state) async for each in client.commitments()] == [("order:17", "released")]
            types = [each.type for each in await client.history(order.commitment_id)]
            told = [each for each in types if each in ("start", "pause", "cap_change", "resume", "done")]
            assert list(dict.fromkeys(told)) == ["start", "pause", "cap_change", "resume", "done"]
            assert order.commitment.phase == "drive to gate @4"
            assert await bridge.stop() == 0
            assert '"level":"error"' not in bridge.log
        await up.stop()


async def test_bad_settings_are_refused_with_the_file_and_the_line(tmp_path):
    (tmp_path / "fleet.toml").write_text(MINIMAL.replace("duration_s", "duration"))
    result = await capbroker("vda5050", "--mqtt", "mqtt://127.0.0.1:1", "--config", "fleet.toml", cwd=tmp_path)
    assert result.returncode == 1
    assert "fleet.toml:" in result.stderr
    assert "line 4: vda5050.actions.pick.duration: unknown field; did you mean 'duration_s'?" in result.stderr
