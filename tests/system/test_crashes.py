"""SIGKILL of each real process. `make chaos` does this a hundred times, under load."""

import asyncio
import random

import pytest

from tests.support.processes import Process
from tests.support.samples import inspection
from tests.support.waiting import eventually

SETTINGS = """
[broker]
admission_timeout_s = 120
[domains.default]
capacity = { uplink_mbps = 100000, downlink_mbps = 100000 }
envelope_ttl_s = 600
sim = { latency = "none" }
"""


@pytest.fixture
async def services(bare):
    (bare.directory / "settings.toml").write_text(SETTINGS)

    def service(name):
        return Process(
            bare.directory, name, "--nats", bare.nats.url, "--store", f"{name}.db", "--config", "settings.toml"
        )

    async with service("adapter") as adapter, service("broker") as broker:
        yield {"adapter": adapter, "broker": broker}


async def test_commands_published_while_the_broker_is_dead_are_applied_in_order(bare, services):
    await bare.client.submit(inspection(), agent="robot", key="job")
    await services["broker"].kill()
    for verb, body in [("start", {}), ("phase", {"phase": "inspect"}), ("phase", {"phase": "report"}), ("done", {})]:
        await bare.ask(f"qos.cmd.robot.job.{verb}", body)
    await services["broker"].start()
    story = [(event.type, event.commitment.phase) for event in await bare.client.history("robot.job")]
    assert [each for each in story if each[0] != "enforcement"][2:] == [
        ("start", "approach"),
        ("phase", "inspect"),
        ("phase", "report"),
        ("done", "report"),
    ]


@pytest.mark.parametrize("victim", ["broker", "adapter", "nats"])
async def test_every_verdict_holds_through_kills_at_any_point(bare, services, victim):
    verdicts, running, kept = [], True, {}

    async def work(agent):
        number = 0
        while running:
            number += 1
            job = await bare.client.submit(inspection(), agent=agent, key=f"job-{number}")
            verdicts.extend([job.commitment, await job.start(), await job.phase("inspect")])
            if number % 5:
                verdicts.append(await job.done())
            else:
                kept[job.commitment_id] = "video-4k"

    async with asyncio.TaskGroup() as workers:
        for agent in range(8):
            workers.create_task(work(f"robot-{agent}"))
        for _ in range(3):
            enough = len(verdicts) + random.randint(1, 60)
            await eventually(lambda enough=enough: len(verdicts) >= enough)
            if victim == "nats":
                bare.nats.process.kill()
                await bare.nats.process.wait()
                await bare.nats.start()
            else:
                await services[victim].restart()
        running = False

    async def in_step():
        return {each["commitment_id"]: each["profile"] for each in await bare.reservations()} == kept

    await eventually(in_step)
    histories = {each: await bare.client.history(each) for each in {verdict.commitment_id for verdict in verdicts}}
    assert all(histories[each.commitment_id][each.revision - 1].commitment == each for each in verdicts)
    for commitment_id, history in histories.items():
        story = [event.type for event in history if event.type != "enforcement"]
        assert story == ["submit", "commit_ack", "start", "phase", "done"][: 4 if commitment_id in kept else 5]
    assert len([each async for each in bare.client.commitments()]) == len(histories)
