"""Broker, adapter and client together. The assertions are on what the network ends up holding."""

import asyncio

import pytest

from capbroker import Code, EventType, Refusal, State
from tests.support.jobs import recovering, running_on, started
from tests.support.samples import filming, inspection
from tests.support.waiting import eventually


def released(commitment):
    return commitment.enforcement.status == "released"


async def test_the_papers_trace(stack):
    job = await started(stack.client, inspection())
    assert stack.flows == {"robot.job": "telemetry"}
    await job.phase("inspect")
    await job.applied()
    assert stack.flows == {"robot.job": "video-4k"}

    await stack.client.set_capacity({"uplink_mbps": 12})
    await job.until(recovering)
    await job.adapt({"inspect": "video-hd"})
    assert stack.flows == {"robot.job": "video-hd"}
    await job.phase("report")
    await job.applied()
    await job.done()
    await job.until(released)

    assert stack.flows == {}
    assert await stack.reservations() == []
    events = [event for event in await stack.client.history("robot.job") if event.type is not EventType.ENFORCEMENT]
    assert [(event.type, event.commitment.state) for event in events] == [
        ("submit", "pending"),
        ("commit_ack", "committed"),
        ("start", "active"),
        ("phase", "active"),
        ("cap_change", "recovering"),
        ("adapt", "recovering"),
        ("recover_ack", "active"),
        ("phase", "active"),
        ("done", "released"),
    ]
    assert events[4].detail.options == {"inspect": ["video-hd", "video-sd"]}


async def test_auto_steps_down_and_up_again(stack):
    job = await started(stack.client, filming(recovery="auto"))
    await stack.client.set_capacity({"uplink_mbps": 5})
    await job.until(running_on("video-sd"))
    await stack.client.set_capacity({"uplink_mbps": 100})
    await job.until(running_on("video-4k"))
    assert stack.flows == {"robot.job": "video-4k"}


async def test_a_drop_reaches_only_those_who_must_step_down(stack):
    jobs = {
        key: await started(stack.client, filming(priority=priority, recovery="auto"), key=key)
        for key, priority in [("low", 0), ("high", 9), ("middle", 5)]
    }
    await stack.client.set_capacity({"uplink_mbps": 70})
    await jobs["low"].until(running_on("video-hd"))
    assert stack.flows == {"robot.low": "video-hd", "robot.high": "video-4k", "robot.middle": "video-4k"}
    for key in ("high", "middle"):
        assert EventType.CAP_CHANGE not in [event.type for event in await stack.client.history(f"robot.{key}")]

    await jobs["high"].done()
    await jobs["low"].until(running_on("video-4k"))


async def test_a_drop_that_passes_needs_no_answer(stack):
    job = await started(stack.client, filming())
    await stack.client.set_capacity({"uplink_mbps": 12}, duration_s=1)
    await stack.event("robot.job", "recover_ack")
    assert running_on("video-4k")(await job.get())


async def test_a_full_cell_refuses_newcomers_and_serves_those_who_filled_it(stack):
    jobs = [await stack.client.submit(inspection(), agent="robot", key=f"job-{n}") for n in range(3)]
    with pytest.raises(Refusal) as refused:
        await stack.client.submit(inspection(), agent="robot", key="one-too-many")
    assert refused.value.code is Code.NETWORK_REFUSED
    assert "uplink_mbps" in refused.value.message
    assert refused.value.commitment.state is State.ABORTED

    async def full():
        return any(each.profiles["video-4k"].available == 0 for each in (await stack.client.envelope()).segments)

    await eventually(full)
    for job in jobs:
        await job.start()
        await job.phase("inspect")
        await job.applied()
    assert list(stack.flows.values()) == ["video-4k"] * 3


async def test_concurrent_submissions_never_overbook(stack):
    verdicts = await asyncio.gather(*(stack.client.send(f"robot.job-{n}", "submit", filming()) for n in range(20)))
    assert sum(verdict.ok for verdict in verdicts) == 3


async def test_a_commitment_that_waits_for_the_network_delays_no_other(stack):
    driver = stack.adapter.domains["default"].driver
    prepare, waiting, gate = driver.prepare, asyncio.Event(), asyncio.Event()

    async def prepare_slowly(session, profiles):
        if session.commitment_id == "robot.slow":
            waiting.set()
            await gate.wait()
        await prepare(session, profiles)

    driver.prepare = prepare_slowly
    slow = asyncio.create_task(stack.client.submit(inspection(), agent="robot", key="slow"))
    await waiting.wait()
    # Enough keys to share the slow one's partition, and all on its device.
    for n in range(40):
        await (await started(stack.client, inspection(), key=f"quick-{n}")).done()
    assert not slow.done()
    gate.set()
    assert (await slow).commitment.state is State.COMMITTED


async def test_a_lossy_path_loses_no_commitment(bare):
    await bare.start_adapter(sim={"latency": "none", "loss": 0.2}, capacity={"uplink_mbps": 9000, "downlink_mbps": 900})
    await bare.start_broker(admission_timeout_s=60)

    async def run(key):
        job = await started(bare.client, inspection(), key=key)
        await job.done()
        await job.until(released)

    await asyncio.gather(*(run(f"job-{n}") for n in range(20)))
    assert bare.flows == {}
    assert await bare.reservations() == []
