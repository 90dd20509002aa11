"""Every term outlives a takeover of both the Broker and the adapter."""

import asyncio

from tests.support.jobs import running_on
from tests.support.samples import filming
from tests.support.waiting import eventually

CELL = {"capacity": {"uplink_mbps": 100, "downlink_mbps": 200}}


async def test_a_queued_a_paused_an_elastic_and_a_heartbeat_job_are_taken_over(bare, fleet):
    def submit(key, **terms):
        trajectory = filming(device={"ipv4": f"10.45.0.{len(key)}"}, recovery="auto", **terms)
        return bare.client.submit(trajectory, agent="robot", key=key)

    async def is_queued():
        return (await bare.client.send("robot.in-the-queue", "get")).ok and adapter.domains["default"].agent.queue

    adapter, _ = await fleet.add_adapter(**CELL), await fleet.add_adapter(**CELL)
    broker = await fleet.add_broker()
    paused, elastic = await submit("paused"), await submit("elastic", elastic=True)
    beating = await submit("heartbeat", heartbeat_s=3)
    blocker = await submit("in-the-way")
    for job in paused, beating, blocker, elastic:
        await job.start()
        await job.applied()
    paused_until = (await paused.pause()).paused_until
    queued = asyncio.ensure_future(submit("in-the-queue", start_within_s=600, duration_s=60))
    await eventually(is_queued)
    before = dict(fleet.flows)

    await fleet.add_broker()
    await fleet.stop(broker)
    await fleet.stop(adapter)
    await fleet.settled()
    await eventually(lambda: fleet.flows == before)
    assert (before["robot.elastic"], (await paused.get()).paused_until) == ("video-hd", paused_until)
    assert ((await beating.get()).state, queued.done()) == ("active", False)

    await blocker.done()
    await (await queued).abort()
    await elastic.until(running_on("video-4k"))
    assert (await paused.resume()).state == "active"
    bare.client._caller.heartbeats.stop(beating.commitment_id)
    assert "heartbeat_s" in (await bare.event("robot.heartbeat", "timeout"))["commitment"]["reason"]
    await eventually(lambda: fleet.flows == {"robot.paused": "video-4k", "robot.elastic": "video-4k"})
    assert (await bare.client.sync()).drift == 0
