"""Compute is booked in the adapter, and no network hears of it."""

import pytest

from na_adapter.settings import DomainSettings
from tests.support.jobs import recovering, running_on
from tests.support.samples import inspection

EDGE = {
    "capacity": {"uplink_mbps": 100, "downlink_mbps": 200, "gpu": 2},
    "compute": ["gpu"],
    "profiles": DomainSettings().profiles
    | {"video-4k": {"uplink_mbps": 30, "downlink_mbps": 1, "gpu": 2}, "analyse": {"gpu": 1}},
}


def phases(*declared):
    return [
        {"name": f"p{n}", "profile": best, "duration_s": 300, "fallbacks": [{"profile": each} for each in fallbacks]}
        for n, (best, *fallbacks) in enumerate(declared)
    ]


async def test_a_phase_of_compute_alone_leaves_nothing_on_the_network(rig):
    await rig.start(EDGE)
    job = await rig.run(inspection(phases=phases(["video-4k", "analyse"], ["analyse"], ["video-hd", "video-sd"])))
    await rig.holds("video-4k")
    await job.phase("p1")
    enforcement = (await job.applied()).enforcement
    assert (enforcement.profile, enforcement.confirmed, rig.network.held) == ("analyse", False, 0)
    assert (await rig.stack.ask("qos.admin.sync"))["findings"] == []

    rig.network.refused.add("video-hd")
    await job.phase("p2")
    assert (await job.until(recovering)).enforcement.profile == "analyse"
    await job.adapt({"p2": "video-sd"})
    await rig.holds("video-sd")
    await rig.finish(job)
    await rig.holds()
    assert [call for call in rig.network.calls if b"gpu" in call.raw or b"analyse" in call.raw] == []


@pytest.mark.parametrize("kind", ["qod", "nef"])
async def test_a_lost_gpu_moves_the_flow_to_its_fallback(rig):
    await rig.start(EDGE)
    job = await rig.run(inspection(phases=phases(["video-4k", "video-hd"]), recovery="auto"))
    await rig.stack.client.set_capacity({"gpu": 1})
    await job.until(running_on("video-hd"))
    await rig.holds("video-hd")


@pytest.mark.parametrize("kind", ["qod", "pcf"])
async def test_a_workflow_of_compute_alone_needs_no_flow_of_its_own(rig):
    await rig.start(EDGE)
    await rig.run(inspection(phases=phases(["telemetry"])), "beside")
    job = await rig.run(inspection(phases=phases(["analyse"], ["analyse"]), server=None))
    await job.phase("p1")
    assert (await job.applied()).enforcement.profile == "analyse"
    await rig.finish(job)
    await rig.holds("telemetry")
    assert rig.network.count("create") == 1
