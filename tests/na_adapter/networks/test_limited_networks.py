"""Networks that take less than the standard allows: fewer sessions for a device, or not every part of a request."""

import time

import pytest

from capbroker import Code, Refusal
from tests.na_adapter.networks.rig import OTHER_DEVICE
from tests.na_adapter.networks.standins.server import reply
from tests.support.jobs import recovering, running_on
from tests.support.samples import filming, inspection, iso


def on(*kinds):
    return pytest.mark.parametrize("kind", kinds)


def flow(port, trajectory=filming, **changes):
    return trajectory(server={"ipv4": "192.0.2.10", "ports": [port]}, **changes)


@on("qod", "pcf", "nef")
async def test_a_second_flow_of_a_device_is_refused_at_submit_only_for_the_same_time(rig):
    await rig.start(sessions_per_device=1)
    first = await rig.submit(flow(1), "first")
    with pytest.raises(Refusal, match=r"sessions_per_device is 1.*robot\.first") as refused:
        await rig.submit(flow(2), "second")
    assert refused.value.code is Code.NETWORK_REFUSED
    await rig.submit(flow(2, start_at=iso(time.time() + 3600)), "later")
    await rig.submit(flow(2, device={"ipv4": OTHER_DEVICE}), "other-device")
    await first.abort()
    await rig.submit(flow(2), "third")


@on("nef")
async def test_the_limit_counts_the_flows_of_one_moment(rig):
    await rig.start(sessions_per_device=2)
    begins = time.time() + 3600
    for port, after_s in (1, 0), (2, 300), (3, 150):  # The last meets both, but never both at once.
        await rig.submit(flow(port, start_at=iso(begins + after_s)), f"job-{port}")
    with pytest.raises(Refusal, match=r"robot\.job-2, robot\.job-3"):
        await rig.submit(flow(4, start_at=iso(begins + 440)), "fourth")
    await rig.submit(flow(4, start_at=iso(begins + 450)), "fifth")


@on("nef")
@pytest.mark.parametrize(("most", "leaver"), [(1, 0), (2, 0), (2, 1)])
async def test_a_flow_waits_while_others_overrun_and_goes_on_when_any_leaves(rig, most, leaver):
    await rig.start(sessions_per_device=most)
    following = await rig.submit(flow(9, inspection, start_at=iso(time.time() + 600)), "next")
    late = [await rig.run(flow(port + 1, duration_s=0.01), f"late-{port}") for port in range(most)]
    await following.start()
    assert (await following.until(recovering)).enforcement.profile is None
    assert rig.network.count("create") == most
    await late[leaver].done()
    await following.until(running_on("telemetry"))
    await rig.holds("telemetry", *["video-4k"] * (most - 1))


@on("open5gs")
async def test_a_switch_takes_no_second_session_under_a_limit(rig):
    await rig.start(sessions_per_device=1)
    job = await rig.run(inspection())
    await job.phase("inspect")
    await job.applied()
    operations = [call.operation for call in rig.network.calls if call.operation in ("create", "delete")]
    assert operations == ["create", "delete", "create"]


@on("pcf")
async def test_a_pcf_that_rejects_the_failure_event_is_asked_without_it(rig):
    rig.network.unknown_events.add("FAILED_RESOURCES_ALLOCATION")
    await rig.start()
    for key in "first", "second":
        job = await rig.run(key=key)
        assert job.commitment.enforcement.confirmed
        await rig.finish(job)
    assert rig.network.count("create") == 3


@on("pcf")
async def test_a_400_for_another_reason_is_a_refusal_and_changes_no_later_request(rig):
    await rig.start()
    rig.network.refuse("create", reply(400), times=2)
    job = await rig.submit()
    await job.start()
    await job.until(recovering)
    await rig.finish(job)
    await rig.run(key="next")
    assert "FAILED_RESOURCES_ALLOCATION" in str(rig.network.sessions)


@on("nef")
async def test_a_nef_that_rejects_protocol_numbers_is_given_names_also_after_a_restart(rig):
    rig.network.takes_protocol_numbers = False
    await rig.start()
    job = await rig.run(inspection(server={"ipv4": "192.0.2.10", "protocol": "udp"}))
    await rig.restart_adapter()
    await job.phase("inspect")
    await job.applied()
    await rig.holds("video-4k")
    assert "permit in udp" in str(rig.network.sessions)
    assert rig.network.count("delete") == 0


@on("nef")
async def test_a_nef_that_refuses_dnn_is_served_with_the_setting_that_the_refusal_names(rig):
    rig.network.takes_dnn = False
    trajectory = filming(device={"ipv4": OTHER_DEVICE, "dnn": "internet", "slice": {"sst": 1}})
    await rig.start()
    job = await rig.submit(trajectory)
    await job.start()
    assert "send_dnn = false" in (await rig.answered("refused"))["reason"]
    await rig.finish(job)
    await rig.stack.stop_adapter()
    await rig.stack.start_adapter(driver="nef", nef=rig.table | {"send_dnn": False})
    await rig.run(trajectory, "next")
    await rig.holds("video-4k", device=OTHER_DEVICE)
