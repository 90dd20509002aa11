"""What is particular to N5 and the NEF."""

import time

import pytest

from capbroker import State
from na_adapter.drivers.pcf import PcfDriver
from tests.na_adapter.networks.rig import DEVICE, N5, OTHER_DEVICE, leaks
from tests.na_adapter.networks.standins.pcf import problem
from tests.na_adapter.networks.standins.server import reply
from tests.na_adapter.networks.standins.smf import Smf
from tests.support.jobs import recovering, running_on
from tests.support.samples import filming, inspection
from tests.support.waiting import eventually

standard = pytest.mark.parametrize("kind", ["pcf", "nef"])


def on(*kinds):
    return pytest.mark.parametrize("kind", kinds)


def kinds(rig):
    return [(each["kind"], each.get("profile")) for each in rig.changes]


@standard
@pytest.mark.parametrize("qos", ["reference", "rates"])
async def test_the_radio_moves_along_the_alternatives_and_each_move_is_one_cap_change(rig, qos):
    await rig.start(qos=qos)
    job = await rig.run()
    for _ in range(2):
        await rig.network.degrade(2)
    assert (await job.until(recovering)).enforcement.profile == "video-sd"
    assert [each["profile"] for each in await rig.stack.reservations()] == ["video-sd"]
    await rig.network.notify("1", "SUCCESSFUL_RESOURCES_ALLOCATION")  # Late, and no reason to think all is well.
    await rig.polled()
    assert kinds(rig) == [("degraded", "video-sd")]
    await rig.network.restore()
    await job.until(running_on("video-4k"))
    assert kinds(rig) == [("degraded", "video-sd"), ("restored", "video-4k")]

    await job.adapt({"film": "video-sd"})  # It has no fallbacks, so the list must go.
    await rig.holds("video-sd")
    assert "video-hd" not in str(rig.network.sessions)
    assert rig.network.count("create") == 1


@on("pcf", "nef", "free5gc")
async def test_a_guarantee_that_is_lost_with_no_alternative_steps_down(rig):
    await rig.start()
    job = await rig.run(filming(recovery="auto"))
    await rig.network.degrade(None)
    await job.until(running_on("video-hd"))
    await rig.holds("video-hd")
    assert kinds(rig) == [("degraded", "video-4k")]


@on("pcf")
async def test_a_late_event_about_the_profile_before_a_switch_is_no_news(rig):
    await rig.start()
    job = await rig.run()
    await job.adapt({"film": "video-sd"})
    for alternative in ("video-hd", "video-sd"):
        await rig.network.notify("1", "QOS_NOTIF", qncReports=[{"notifType": "GUARANTEED", "altSerReq": alternative}])
    await rig.polled()
    assert (rig.changes, (await job.get()).state) == ([], State.ACTIVE)


@on("pcf", "nef", "free5gc")
async def test_an_allocation_that_fails_after_a_2xx_is_a_refusal(rig):
    await rig.start()
    job = await rig.run(inspection())
    rig.network.unallocatable.add("video-4k")
    await job.phase("inspect")
    assert (await job.until(recovering)).enforcement.profile == "telemetry"
    await rig.holds("telemetry")


@standard
async def test_a_change_that_is_accepted_and_ignored_is_made_by_replacement(rig):
    rig.network.ignores_changes, rig.network.confirms = True, False
    await rig.start(confirm_s=0.05)
    job = await rig.run()
    await job.adapt({"film": "video-hd"})
    await rig.holds("video-hd")
    assert job.commitment.enforcement.confirmed is False


@on("nef")
async def test_a_duplicate_from_a_create_that_lands_late_is_deleted(rig):
    rig.network.may_call = ()
    await rig.start(timeout_s=3, confirm_s=0.05)
    create = rig.network.hold("create", work="after")
    job = await rig.submit()
    await job.start()
    await eventually(lambda: rig.network.held)
    create.gate.set()
    await eventually(lambda: rig.network.count("delete"))
    await job.applied()
    await rig.holds("video-4k")


@on("pcf")
async def test_a_303_is_adopted_only_if_it_leads_to_our_own_session(rig, logs):
    rig.network.redirects_duplicates, rig.network.confirms = True, False
    rig.network.plant(OTHER_DEVICE, "video-4k")
    await rig.start(confirm_s=0.05)
    rig.network.garble("create")
    ours = await rig.run()
    theirs = await rig.submit(filming(device={"ipv4": OTHER_DEVICE}), "other")
    await theirs.start()
    await theirs.until(recovering)
    await rig.finish(ours)
    await rig.finish(theirs)
    await rig.holds("video-4k", device=OTHER_DEVICE)
    assert leaks(logs) == []


@on("pcf", "free5gc")
async def test_a_leaked_session_that_a_callback_names_is_deleted_without_harm_to_ours(rig, logs):
    rig.network.confirms = False
    await rig.start(confirm_s=0.05)
    rig.network.garble("create")
    job = await rig.run()
    assert (len(leaks(logs)), rig.network.held) == (1, 2)
    await rig.network.notify(next(iter(rig.network.sessions)), "SUCCESSFUL_RESOURCES_ALLOCATION")
    for _ in range(3):  # Each look-up reads two sessions now.
        await rig.polled()
    assert rig.network.in_force(DEVICE) == ["video-4k"]
    assert rig.network.held == (2 if rig.kind == "free5gc" else 1)  # There the two share a rule, so both go together.
    await rig.finish(job)
    await rig.holds()


@on("pcf", "open5gs")
async def test_a_device_with_no_pdu_session_is_a_refusal_and_no_leak(rig, logs):
    rig.network.detached = {"10.45.9.9"}
    await rig.start()
    await (await rig.submit(filming(device={"ipv4": "10.45.9.9"}))).start()
    assert "PDU" in (await rig.answered("refused"))["reason"]
    assert leaks(logs) == []


@on("pcf")
async def test_a_temporary_refusal_is_not_repeated_before_its_time(rig):
    await rig.start()
    job = await rig.submit()
    rig.network.refuse("create", problem(403, "REQUESTED_SERVICE_TEMPORARILY_NOT_AUTHORIZED", retry_after=2))
    asked_at = time.monotonic()
    await job.start()
    await job.applied()
    assert time.monotonic() - asked_at >= 2


@on(*N5)
async def test_a_delete_is_repeated_only_after_a_pause(rig):
    await rig.start()
    driver = rig.stack.adapter.domains["default"].driver
    assert driver.delete_pause_s >= (10 if rig.kind == "open5gs" else PcfDriver.delete_pause_s)
    driver.delete_pause_s = 1.5
    job = await rig.run()
    rig.network.refuse("delete", reply(500))
    asked_at = time.monotonic()
    await rig.finish(job)
    assert time.monotonic() - asked_at >= 1.5
    await rig.holds()


@on("open5gs")
async def test_open5gs_survives_a_lost_answer_to_a_delete_while_the_smf_is_slow(rig):
    await rig.start()
    job = await rig.run()
    rig.stack.adapter.domains["default"].driver.delete_pause_s = 600
    async with Smf() as smf:
        rig.network.may_call += (smf.url,)
        rig.network.pdus["1"]["notificationUri"] = f"{smf.url}/2"
        update = smf.hold("update")
        rig.network.garble("delete")
        await job.done()
        await eventually(lambda: sum(each.get("code") == "unavailable" for each in rig.results) >= 2)
        update.gate.set()
        await job.until(lambda commitment: commitment.enforcement.status == "released")
    assert (rig.network.held, rig.network.has_aborted) == (0, False)


@on("open5gs")
async def test_an_id_that_a_restarted_open5gs_gives_to_another_flow_of_the_same_device_is_left_alone(rig):
    await rig.start(poll_s=600)
    first = await rig.run()
    rig.network.forget()
    await rig.run(inspection(server={"ipv4": "192.0.2.11"}), "second")
    await rig.finish(first)
    await rig.holds("telemetry")


@on("open5gs")
async def test_where_open5gs_names_no_owner_an_id_is_trusted_only_on_an_unbroken_connection(rig, logs):
    rig.network.names_owners = False
    await rig.start(poll_s=600)
    await rig.finish(await rig.run(key="first"))
    await rig.holds()
    job = await rig.run()
    await rig.network.__aexit__()
    rig.network.forget()
    rig.network.plant(OTHER_DEVICE, "video-hd")
    rig.network.plant(OTHER_DEVICE, "video-sd")
    await rig.network.__aenter__()
    await rig.finish(job)
    await rig.holds("video-hd", "video-sd", device=OTHER_DEVICE)
    assert [each["session_id"] for each in leaks(logs)] == ["2"]
