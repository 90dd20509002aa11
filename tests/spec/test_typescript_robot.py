"""The robot in examples/typescript, built on types that quicktype generates, against the real stack."""

import asyncio
import os
import shutil
import subprocess

import pytest

from tests.support.processes import environment
from tests.support.samples import ROOT
from tests.support.waiting import eventually


@pytest.fixture
def robot(tmp_path):
    """Its folder, built. That is a copy, so that nothing is installed among the tracked files."""

    def cannot(reason):
        (pytest.fail if os.environ.get("REQUIRE_NPM") else pytest.skip)(reason)

    def npm(*arguments):
        return subprocess.run(["npm", *arguments], cwd=folder, capture_output=True, text=True)

    if not shutil.which("npm"):
        cannot("needs Node.js 20 and npm")
    folder = tmp_path / "examples/typescript"
    shutil.copytree(ROOT / "examples/typescript", folder, ignore=shutil.ignore_patterns("node_modules", "dist"))
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    installed = npm("install", "--ignore-scripts", "--prefer-offline", "--no-package-lock", "--no-audit", "--no-fund")
    if installed.returncode:
        cannot(f"npm cannot install the robot's packages: {installed.stderr}")
    built = npm("run", "build")
    assert built.returncode == 0, built.stdout + built.stderr
    return folder


async def test_it_waits_for_a_slow_admission_and_answers_a_drop(robot, stack):
    await stack.client.envelope()
    await stack.stop_adapter()
    asked = await stack.listen("qos.api.*.*.submit")
    env = environment({"NATS_URL": stack.nats.url, "WORK_S": "2"})
    process = await asyncio.create_subprocess_exec("node", "dist/robot.js", cwd=robot, env=env, stdout=-1)
    try:
        await eventually(lambda: len(asked) > 1)
        await stack.start_adapter()
        lines = []
        async for line in process.stdout:
            lines.append(line.decode().strip())
            if lines[-1] == "inspect runs on video-4k":
                await stack.client.set_capacity({"uplink_mbps": 12})
        assert await process.wait() == 0
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    [commitment] = [each async for each in stack.client.commitments()]
    assert lines == [
        "approach runs on telemetry",
        "inspect runs on video-4k",
        "inspect runs on video-hd",
        "report runs on video-sd",
        f"{commitment.commitment_id} is released",
    ]
