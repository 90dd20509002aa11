"""examples/network_agent.py, as its own process, against the real Broker."""

import asyncio
import runpy
import sys
import time
from contextlib import asynccontextmanager

import pytest

from capbroker import Refusal
from tests.support.processes import environment
from tests.support.samples import ROOT, inspection, iso
from tests.support.waiting import eventually

EXAMPLE = ROOT / "examples/network_agent.py"


@asynccontextmanager
async def running(stack):
    envelopes = await stack.listen("qos.envelope.yard")
    env = environment({"NATS_URL": stack.nats.url})
    process = await asyncio.create_subprocess_exec(sys.executable, EXAMPLE, env=env, stdout=asyncio.subprocess.PIPE)
    try:
        await eventually(lambda: envelopes)

        async def is_known():
            return "segments" in await stack.ask("qos.query.envelope.yard")

        await eventually(is_known)
        yield process.stdout
    finally:
        process.kill()
        await process.wait()


async def test_it_carries_a_workflow_refuses_what_does_not_fit_and_is_repaired_after_a_restart(bare):
    await bare.start_broker()
    trajectory = inspection(domain="yard")
    async with running(bare):
        job = await bare.client.submit(trajectory, agent="robot", key="first")
        with pytest.raises(Refusal, match=r"network_refused: .*no room for 30 Mbit/s"):
            await bare.client.submit(trajectory, agent="robot", key="second")
        await job.start()
        assert (await job.applied()).enforcement.profile == "telemetry"
        await job.phase("inspect")
        assert (await job.applied()).enforcement.profile == "video-4k"
        report = await bare.client.sync()
        assert (report.checked, report.drift, "yard" in report.unreachable) == (1, 0, False)

    async with running(bare) as printed:
        await bare.client.sync()
        assert await printed.readline() == b"switch robot.first video-4k\n"
        await job.done()
        assert await printed.readline() == b"release robot.first -\n"
        await bare.client.submit(trajectory, agent="robot", key="third")


def test_it_answers_repeats_and_late_commands_as_the_contract_asks(capsys):
    example = runpy.run_path(str(EXAMPLE))

    def answer(revision, action, not_after=None):
        command = {"commitment_id": "a.k", "policy_revision": revision, "action": action, "not_after": not_after}
        return example["answer"](command | {"schedule": [{"phase": "film", "profile": "video-hd"}]})

    assert answer(1, "reserve", iso(time.time() - 1))["code"] == "expired"
    assert answer(2, "reserve") == answer(2, "reserve", iso(time.time() - 1))
    assert answer(4, "release")["ok"]
    assert answer(3, "reserve") == {"policy_revision": 3, "ok": False, "code": "superseded", "latest": 4}
    assert (example["reservations"], capsys.readouterr().out) == ({}, "reserve a.k -\nrelease a.k -\n")


def test_it_needs_nothing_of_ours():
    imported = {line.split()[1] for line in EXAMPLE.read_text().splitlines() if line.startswith(("import ", "from "))}
    assert imported - sys.stdlib_module_names == {"nats"}
