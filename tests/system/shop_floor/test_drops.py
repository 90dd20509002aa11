"""A drop takes only what it must, when it must, and gives it back."""

import asyncio

import pytest

from tests.support.plant import FOUR_K, HD, SD, TELEMETRY, on_virtual_time, phase

BOTH = pytest.mark.parametrize("recovery", ["auto", "ask"])


@BOTH
@pytest.mark.parametrize("dip_s", [2, 29.9])
@on_virtual_time
async def test_a_job_outlives_a_dip_to_nothing(plant, recovery, dip_s):
    await plant.open(100)
    a = await plant.run_job("a", phase(FOUR_K, 3600, HD), recovery=recovery)
    await plant.capacity(0, for_s=dip_s)
    assert await plant.shown(a) == ("recovering", None)
    assert a.commitment.options == {"p0": []}
    assert (a.commitment.deadline - plant.time(30)).total_seconds() == pytest.approx(0, abs=0.2)
    await plant.wait(dip_s)
    assert await plant.shown(a) == ("active", FOUR_K)
    assert (a.commitment.at_risk, a.commitment.options, a.commitment.deadline) == (None, None, None)


@pytest.mark.parametrize(("recovery", "ending"), [("auto", "recover_fail"), ("ask", "timeout")])
@on_virtual_time
async def test_it_ends_only_after_its_whole_recovery_time_from_the_drop(plant, recovery, ending):
    await plant.open(100)
    a = await plant.run_job("a", phase(FOUR_K, 3600, HD), recovery=recovery)
    await plant.capacity(0, at=100)
    await plant.until(97.9)
    assert (await plant.shown(a))[1] == FOUR_K
    await plant.until(129.9)
    assert await plant.shown(a) == ("recovering", None)
    await plant.until(130.5)
    assert (await plant.story(a))[-1] == ending


@on_virtual_time
async def test_each_dip_of_a_flapping_cell_has_its_own_recovery_time(plant):
    await plant.open(100)
    a = await plant.run_job("a", phase(FOUR_K, 3600, HD))
    for _ in range(4):
        await plant.capacity(0, for_s=20)
        await plant.wait(20)
    assert await plant.shown(a) == ("active", FOUR_K)


@on_virtual_time
async def test_a_distant_drop_warns_now_and_takes_only_its_own_time(plant):
    await plant.open(100)
    a = await plant.run_job("a", phase(TELEMETRY, 2900), phase(FOUR_K, 300))
    b = await plant.run_job("b", phase(FOUR_K, 3600, SD))
    await plant.capacity(5, at=3000, for_s=10)
    assert (await plant.shown(a), await plant.shown(b)) == (("active", TELEMETRY), ("active", FOUR_K))
    risks = [(job.commitment.at_risk.phase, job.commitment.at_risk.from_) for job in (a, b)]
    assert risks == [("p1", plant.time(3000)), ("p0", plant.time(3000))]
    assert "cap_change" in await plant.story(a)

    await plant.until(2900)
    await a.phase("p1")
    await plant.until(2997.9)
    assert plant.flows() == {"a": FOUR_K, "b": FOUR_K}
    await plant.until(2999)
    assert (await plant.shown(a), await plant.shown(b)) == (("recovering", None), ("active", SD))
    await plant.until(3011)
    assert (await plant.shown(a), await plant.shown(b)) == (("active", FOUR_K), ("active", FOUR_K))
    assert (a.commitment.at_risk, b.commitment.at_risk) == (None, None)


@on_virtual_time
async def test_a_phase_that_ends_before_a_drop_keeps_its_profile_to_the_end(plant):
    await plant.open(100)
    await plant.capacity(0, at=11, for_s=60)
    a = await plant.run_job("a", phase(FOUR_K, 10))
    await plant.until(10.5)
    assert (await plant.shown(a), await plant.story(a)) == (("active", FOUR_K), ["submit", "commit_ack", "start"])


@on_virtual_time
async def test_trouble_ahead_has_ask_recovering_and_keeps_nothing_from_the_current_phase(plant):
    await plant.open(100)
    a = await plant.book("a", phase(SD, 60), phase(HD, 3000), phase(FOUR_K, 300), recovery="ask")
    await plant.capacity(12, at=3000, for_s=600)
    await a.start()
    await asyncio.wait_for(a.applied(), 1)
    assert (await plant.shown(a), a.commitment.options) == (("recovering", SD), {"p2": []})
    assert (a.commitment.deadline - plant.time(3090)).total_seconds() == pytest.approx(0, abs=1)
    await plant.until(60)
    await a.phase("p1")
    await asyncio.wait_for(a.applied(), 1)
    await plant.until(3150)  # It overruns, so its trouble has still not arrived.
    assert await plant.shown(a) == ("recovering", HD)


@pytest.mark.parametrize("uplink_mbps", [12, 40])
@on_virtual_time
async def test_a_later_phase_takes_a_fallback_and_gives_it_up_when_the_drop_is_called_off(plant, uplink_mbps):
    await plant.open(100)
    a = await plant.run_job("a", phase(TELEMETRY, 100), phase(FOUR_K, 100, HD))
    await plant.book("other", phase(FOUR_K, 20), at=150, priority=1) if uplink_mbps == 40 else None
    await plant.capacity(uplink_mbps, at=150, for_s=20)
    assert (await plant.story(a))[3:] == ["cap_change", "adapt", "recover_ack"]
    assert ([slot.profile for slot in (await a.get()).schedule], a.commitment.at_risk) == ([TELEMETRY, HD], None)
    await plant.capacity(100, at=150, for_s=20)
    assert [slot.profile for slot in (await a.get()).schedule] == [TELEMETRY, FOUR_K]


@pytest.mark.parametrize("order", ["ab", "ba"])
@on_virtual_time
async def test_a_slower_fallback_may_run_into_bookings_ahead(plant, order):
    await plant.open(60)
    for key in "xy":
        await plant.book(key, phase(FOUR_K, 300), at=330)
    films = {"a": phase(FOUR_K, 300, (HD, 420)), "b": phase(FOUR_K, 300, HD)}
    jobs = [await plant.run_job(key, films[key]) for key in order]
    await plant.capacity(40, for_s=60)
    assert [await plant.shown(job) for job in jobs] == [("active", FOUR_K), ("active", HD)]
    await plant.until(61)
    assert [await plant.shown(job) for job in jobs] == [("active", FOUR_K)] * 2


@BOTH
@on_virtual_time
async def test_a_high_priority_job_is_not_ended_to_spare_a_booking(plant, recovery):
    await plant.open(30)
    await plant.book("low", phase(FOUR_K, 300, HD), at=330)
    high = await plant.run_job("high", phase(FOUR_K, 300, (HD, 420)), priority=100, recovery=recovery)
    await plant.capacity(12, for_s=60)
    if recovery == "ask":
        assert (await high.get()).options == {"p0": [HD]}
        await high.adapt({"p0": HD})
    assert await plant.shown(high) == ("active", HD)


@BOTH
@pytest.mark.parametrize("priority", [0, 5])
@on_virtual_time
async def test_a_booking_that_never_starts_takes_nothing(plant, recovery, priority):
    await plant.open(60)
    never = await plant.book("never", phase(FOUR_K, 600), priority=priority)
    a = await plant.run_job("a", phase(FOUR_K, 600), recovery=recovery)
    await plant.capacity(30)
    await plant.until(200)
    assert (await plant.shown(a), (await never.get()).state) == (("active", FOUR_K), "aborted")


@on_virtual_time
async def test_an_ask_flow_that_does_not_answer_is_stepped_down_so_that_it_harms_nobody(plant):
    await plant.open(60)
    high = await plant.run_job("high", phase(FOUR_K, 600), priority=1)
    low = await plant.run_job("low", phase(FOUR_K, 600, HD, SD), recovery="ask")
    await plant.capacity(40)
    assert (await plant.shown(low), low.commitment.options) == (("recovering", FOUR_K), {"p0": [HD, SD]})
    await plant.wait(2)
    assert (await plant.shown(low), await plant.shown(high)) == (("recovering", HD), ("active", FOUR_K))
    await low.adapt({"p0": SD})
    assert await plant.shown(low) == ("active", SD)
    await plant.capacity(60)
    assert (await plant.client.history(low.commitment_id))[-1].detail.options == {"p0": [FOUR_K, HD, SD]}
    assert await plant.shown(low) == ("active", SD)


@on_virtual_time
async def test_a_change_with_no_end_leaves_an_announced_outage_alone(plant):
    await plant.open(100)
    await plant.capacity(0, at=3600, for_s=1800)
    await plant.capacity(50)
    await plant.capacity(100)
    refusal = await plant.refusal("a", phase(FOUR_K, 300), at=3700)
    assert (refusal.code, refusal.options) == ("not_supportable", {"p0": []})
    assert (refusal.earliest_start - plant.time(5400)).total_seconds() == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("victim", ["broker", "default"])
@on_virtual_time
async def test_a_waiting_job_goes_on_after_a_crash(plant, victim):
    await plant.open(100)
    a = await plant.run_job("a", phase(FOUR_K, 3600, HD))
    await plant.capacity(0, for_s=10)
    plant.kill(victim)
    await plant.wait(60 if victim == "broker" else 15)
    await plant.start(victim)
    await plant.wait(2)
    assert await plant.shown(a) == ("active", FOUR_K)


@on_virtual_time
async def test_a_lower_prioritys_clash_is_not_taken_for_a_higher_ones_risk(plant):
    await plant.open(100)
    high = await plant.run_job("high", phase(FOUR_K, 300, HD, SD), priority=5)
    await plant.run_job("low", phase(FOUR_K, 90), recovery_timeout_s=600)
    await plant.capacity(50)
    await plant.capacity(5, at=200, for_s=60)
    assert (await high.get()).at_risk.from_ == plant.time(200)


@pytest.mark.parametrize("recovery", ["auto", "ask"])
@on_virtual_time
async def test_an_announced_drop_is_not_blamed_on_other_flows(plant, recovery):
    await plant.open(50)
    job = await plant.run_job("a", phase(FOUR_K, 30, HD), recovery=recovery)
    await plant.capacity(12, at=10, for_s=3)
    await plant.until(11)
    reasons = [each.detail.reason or "" for each in await plant.client.history(job.commitment_id)]
    assert any("the capacity drops at" in each for each in reasons)
    assert not any("other flows" in each for each in reasons)


@pytest.mark.parametrize("drop_at", [16.3, 16.5, 16.8, 900])
@on_virtual_time
async def test_an_overrunning_job_gives_way_once_and_ahead_of_an_announced_drop(plant, drop_at):
    await plant.open(40, sim={"latency": "measured"})
    job = await plant.run_job("a", phase(FOUR_K, 8, HD), heartbeat_s=5)
    await plant.capacity(12, at=drop_at, for_s=10)
    await plant.until(drop_at - 1)
    assert await plant.shown(job) == ("active", HD)
    await plant.until(drop_at + 5)
    assert (await plant.story(job)).count("adapt") == 1


@pytest.mark.parametrize("victim", [None, "broker", "default"])
@pytest.mark.parametrize("priority", [0, 1])
@on_virtual_time
async def test_a_phase_that_is_over_holds_no_room_against_another_job(plant, priority, victim):
    await plant.open(60)
    a = await plant.run_job("a", phase(HD, 90), phase(FOUR_K, 100), recovery_timeout_s=120, priority=priority)
    b = await plant.run_job("b", phase(HD, 200))
    await plant.until(40)
    await plant.capacity(12, for_s=100)
    await a.phase("p1")
    if victim:
        plant.kill(victim)
        await plant.start(victim)
    await plant.until(46)
    assert (await plant.shown(a), await plant.shown(b)) == (("recovering", None), ("active", HD))
    await plant.until(142)
    assert (await plant.shown(a), await plant.shown(b)) == (("active", FOUR_K), ("active", HD))


@on_virtual_time
async def test_a_flow_left_behind_in_another_domain_stays_until_its_room_is_needed(plant):
    await plant.open(40, domains=("default", "yard"))
    phases = phase(FOUR_K, 20), phase(FOUR_K, 100, domain="yard")
    a = await plant.run_job("a", *phases, recovery_timeout_s=120, priority=1)
    b = await plant.book("b", phase(FOUR_K, 200), at=40)
    await plant.until(19)
    await plant.capacity(0, for_s=80, domain="yard")
    await a.phase("p1")
    await plant.until(40)
    assert plant.flows() == {"a": FOUR_K}
    await b.start()
    await plant.wait()
    assert plant.flows() == {"b": FOUR_K}
    await plant.until(102)
    assert (await plant.shown(a), await plant.shown(b)) == (("active", FOUR_K), ("active", FOUR_K))


@on_virtual_time
async def test_applied_waits_through_a_drop_that_the_robot_has_not_heard_of(plant):
    await plant.open(40)
    job = await plant.run_job("a", phase(FOUR_K, 80))
    await plant.capacity(0, for_s=20)
    await job.applied()
    assert plant.flows() == {"a": FOUR_K}
