"""What is particular to Quality on Demand."""

import time

import pytest

from capbroker import Code, Refusal
from na_adapter.drivers import remote
from tests.na_adapter.networks.rig import DEVICE, OTHER_DEVICE, QOD
from tests.na_adapter.networks.standins.qod import error
from tests.support.jobs import recovering, running_on
from tests.support.samples import filming, inspection
from tests.support.waiting import eventually

either = pytest.mark.parametrize("kind", QOD)
with_callbacks = pytest.mark.parametrize("kind", ["qod"])


def the_session(rig):
    [session] = rig.network.sessions.values()
    return session


@with_callbacks
async def test_a_session_is_extended_before_it_expires_and_a_lost_answer_adds_no_second_extension(rig):
    await rig.start(duration_s=3600, poll_s=600)
    await rig.run()
    session = the_session(rig)
    rig.network.garble("extend")
    session["started"] = time.time() - 3592
    await rig.stack.reservations()  # The adapter sees how little is left, and sets its own timer.
    await eventually(lambda: session["duration"] > 3600)
    await eventually(lambda: rig.network.calls[-1].operation == "read")
    await rig.stack.reservations()
    assert session["duration"] == pytest.approx(7200, abs=60)
    assert (the_session(rig), rig.changes) == (session, [])


@with_callbacks
async def test_a_session_at_the_profiles_longest_duration_is_replaced_before_it_expires(rig):
    rig.network.catalogue["video-4k"]["maxDuration"] = {"value": 3600, "unit": "Seconds"}
    await rig.start(duration_s=7200)
    await rig.run()
    first = the_session(rig)
    assert first["duration"] == 3600
    first["started"] = time.time() - 3590
    await eventually(lambda: first["sessionId"] not in rig.network.sessions and rig.network.held)
    await rig.polled()
    await rig.holds("video-4k")
    assert (rig.network.count("delete"), rig.changes) == (1, [])


@either
async def test_requested_is_not_applied_until_it_is_available(rig):
    rig.network.first_status["video-4k"] = "REQUESTED"
    await rig.start()
    job = await rig.submit()
    await job.start()
    await rig.polled()
    assert (await job.get()).enforcement.status != "applied"
    await rig.network.set_status(the_session(rig), "AVAILABLE")
    assert (await job.applied()).enforcement.confirmed


@with_callbacks
@pytest.mark.parametrize("status", ["REQUESTED", "UNAVAILABLE"])
async def test_a_session_that_is_never_granted_is_deleted_and_the_old_one_put_back(rig, status):
    rig.network.first_status["video-4k"] = status
    await rig.start(confirm_s=0.3)
    job = await rig.run(inspection())
    await job.phase("inspect")
    assert (await job.until(recovering)).enforcement.profile == "telemetry"
    assert status in (await rig.answered("refused"))["reason"]
    await rig.holds("telemetry")


@with_callbacks
async def test_a_failed_rollback_is_reported_as_nothing_in_force(rig):
    await rig.start()
    job = await rig.run(inspection())
    rig.network.refused |= {"video-4k", "telemetry"}
    await job.phase("inspect")
    assert (await job.until(recovering)).enforcement.profile is None
    assert [each["status"] for each in await rig.stack.reservations()] == ["reserved"]
    await rig.holds()


@either
async def test_anothers_identical_session_is_neither_adopted_nor_deleted(rig, monkeypatch):
    monkeypatch.setattr(remote, "_CONFLICT_PAUSES_S", (0,))
    rig.network.plant(DEVICE, "video-4k")
    theirs = the_session(rig)
    await rig.start()
    rig.network.garble("create")  # The 409 is lost, so the session might have been ours.
    job = await rig.submit()
    await job.start()
    await job.until(recovering)
    assert "409" in (await rig.answered("refused"))["reason"]
    await rig.finish(job)
    assert the_session(rig) is theirs


@either
async def test_a_create_that_lands_after_its_timeout_is_adopted_at_the_conflict(rig):
    rig.network.echoes_sink, rig.network.may_call = False, ()
    await rig.start(timeout_s=2)
    first, second = rig.network.hold("create", work="after"), rig.network.hold("create", work="after")
    job = await rig.submit()
    await job.start()
    await second.reached.wait()
    first.gate.set()
    await eventually(lambda: rig.network.held)
    session = the_session(rig)
    second.gate.set()
    await job.applied()
    assert the_session(rig) is session
    await rig.finish(job)
    await rig.holds()


@with_callbacks
async def test_a_late_event_does_not_revive_a_session_and_a_lost_one_is_made_up_for(rig):
    await rig.start()
    job = await rig.run()
    session, may_call, rig.network.may_call = the_session(rig), rig.network.may_call, ()
    await rig.network.terminate()
    await job.until(recovering)
    rig.network.may_call = may_call
    assert await rig.network.announce(session, "AVAILABLE") == 204
    await rig.holds()
    assert [each["kind"] for each in rig.changes] == ["lost"]
    assert [each["status"] for each in await rig.stack.reservations()] == ["reserved"]


@with_callbacks
async def test_a_vanished_session_that_nobody_repairs_is_lost(rig, monkeypatch):
    monkeypatch.setattr(remote, "_REPAIR_S", 0)
    await rig.start()
    job = await rig.run(filming(recovery="auto"))
    rig.network.forget()
    await job.until(running_on("video-hd"))
    await rig.holds("video-hd")


@with_callbacks
async def test_an_exceeded_quota_is_a_refusal(rig):
    await rig.start()
    rig.network.refuse("create", error(429, "QUOTA_EXCEEDED"))
    await (await rig.submit()).start()
    assert "QUOTA_EXCEEDED" in (await rig.answered("refused"))["reason"]


@with_callbacks
async def test_the_envelope_lists_what_the_catalogue_offers_under_the_networks_names(rig):
    catalogue = rig.network.catalogue
    catalogue["QOS_L"] = catalogue.pop("video-hd") | {"name": "QOS_L"}
    catalogue["video-4k"]["status"] = "DEPRECATED"
    del catalogue["telemetry"]
    await rig.start(names={"video-hd": "QOS_L"})

    async def lists(*profiles):
        return set((await rig.stack.client.envelope()).segments[0].profiles) == set(profiles)

    await eventually(lambda: lists("video-sd", "video-hd"))
    with pytest.raises(Refusal) as refused:
        await rig.submit()
    assert refused.value.code is Code.NOT_SUPPORTABLE
    phases = [{"name": name, "profile": name, "duration_s": 600} for name in ("video-hd", "video-sd")]
    job = await rig.run(inspection(phases=phases), "other")
    await rig.holds("QOS_L")

    catalogue["video-sd"]["status"] = "INACTIVE"
    await job.phase("video-sd")
    await eventually(lambda: lists("video-hd"))


@either
async def test_an_address_that_one_adapt_has_given_outlasts_the_next(rig):
    await rig.start()
    job = await rig.run()
    film = {"name": "film", "profile": "video-4k", "duration_s": 300}
    await job.adapt(phases=[film | {"device": {"ipv4": OTHER_DEVICE}}])
    await rig.holds("video-4k", device=OTHER_DEVICE)
    await job.adapt(phases=[film | {"duration_s": 600}])
    await rig.holds("video-4k", device=OTHER_DEVICE)
    assert rig.network.count("create") == 2
