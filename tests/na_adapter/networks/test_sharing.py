"""Jobs that share one flow of a device, and flows that share too little capacity, on every driver."""

import time

import pytest

from capbroker import Code, Refusal
from tests.na_adapter.networks.rig import DEVICE, OTHER_DEVICE
from tests.support.jobs import recovering, running_on
from tests.support.samples import filming, inspection, iso
from tests.support.waiting import eventually

TONIGHT_S = 6 * 3600


@pytest.mark.parametrize("order", [("now", "tonight"), ("tonight", "now")], ids="-".join)
async def test_one_flow_can_be_booked_for_any_times_that_do_not_overlap(rig, order):
    await rig.start()
    tonight = time.time() + TONIGHT_S
    for key in order:
        await (rig.run(key=key) if key == "now" else rig.submit(filming(start_at=iso(tonight)), key))
    for rival, start_at in ("now", None), ("tonight", iso(tonight + 299)):
        with pytest.raises(Refusal, match=f"overlaps that of robot.{rival}") as refused:
            await rig.submit(filming(start_at=start_at), f"beside-{rival}")
        assert refused.value.code is Code.NETWORK_REFUSED
    await rig.submit(filming(start_at=iso(tonight + 300)), "straight-after")
    await rig.holds("video-4k")
    assert rig.network.count("create") == 1


@pytest.mark.parametrize("recovery", ["auto", "ask"])
async def test_a_job_that_starts_while_the_last_on_its_flow_overruns_waits_and_goes_on(rig, recovery):
    await rig.start()
    following = await rig.submit(inspection(start_at=iso(time.time() + 600), recovery=recovery), "next")
    late = await rig.run(filming(duration_s=0.01), "late")
    await following.start()
    assert (await following.until(recovering)).enforcement.profile is None
    await rig.holds("video-4k")
    await late.done()
    await following.until(running_on("telemetry"))
    await rig.holds("telemetry")


async def test_the_adapter_steps_a_flow_down_and_removes_it_while_the_broker_is_away(rig):
    await rig.start({"lead_s": 0.1})
    job = await rig.run(filming(recovery="auto"))
    await rig.stack.stop_broker()
    await rig.stack.client.set_capacity({"uplink_mbps": 12})
    await eventually(lambda: ("degraded", "video-hd") in [(each["kind"], each.get("profile")) for each in rig.changes])
    await rig.holds("video-hd")
    await rig.stack.client.set_capacity({"uplink_mbps": 1})
    await rig.holds()
    await eventually(lambda: rig.changes[-1]["kind"] == "lost")

    await rig.stack.start_broker(recovery_timeout_s=120)
    await job.until(recovering)
    await rig.stack.client.set_capacity({"uplink_mbps": 100})
    await job.until(running_on("video-4k"))
    await rig.holds("video-4k")


async def test_room_is_taken_back_on_the_network_before_it_is_given_to_another(rig):
    await rig.start({"capacity": {"uplink_mbps": 34, "downlink_mbps": 200}})
    await rig.run(filming(elastic=True, recovery="auto"), "borrower")
    await rig.holds("video-4k")
    await rig.run(filming(device={"ipv4": OTHER_DEVICE}), "owner")
    assert (rig.network.in_force(DEVICE), rig.network.in_force(OTHER_DEVICE)) == (["video-sd"], ["video-4k"])
