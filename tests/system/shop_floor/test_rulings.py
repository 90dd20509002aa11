"""What the network has ruled out is ruled out for a time, and not for a phase's name."""

import pytest

from capbroker import Refusal, plan
from tests.support.plant import FOUR_K, HD, SD, TELEMETRY, named, on_virtual_time, phase


@pytest.mark.parametrize("recovery", ["auto", "ask"])
@pytest.mark.parametrize(("booked_at", "outage_at"), [(3600, 3500), (200, 400)])
@on_virtual_time
async def test_an_early_start_escapes_an_outage(plant, recovery, booked_at, outage_at):
    await plant.open(100)
    a = await plant.book("a", phase(FOUR_K, 300), at=booked_at, recovery=recovery)
    await plant.capacity(0, at=outage_at, for_s=1800)
    assert (await a.get()).at_risk.phase == "p0"
    await a.start()
    await plant.wait()
    assert (await plant.shown(a), a.commitment.at_risk) == (("active", FOUR_K), None)


@pytest.mark.parametrize("drive_s", [310, 600])
@pytest.mark.parametrize("uplink_mbps", [12, 40])
@on_virtual_time
async def test_a_longer_drive_takes_the_film_past_the_drop(plant, drive_s, uplink_mbps):
    await plant.open(100)
    if uplink_mbps == 40:
        await plant.run_job("other", phase(FOUR_K, 3600), priority=1)
    a = await plant.run_job("a", phase(TELEMETRY, 120), phase(FOUR_K, 300), recovery="ask")
    await plant.capacity(uplink_mbps, at=100, for_s=200)
    assert (await a.get()).state == "recovering"
    await a.adapt(phases=named(phase(TELEMETRY, drive_s), phase(FOUR_K, 300)))
    await plant.wait()
    assert (await plant.shown(a), a.commitment.at_risk) == (("active", TELEMETRY), None)


@pytest.mark.parametrize("recovery", ["auto", "ask"])
@pytest.mark.parametrize("uplink_mbps", [12, 42])
@on_virtual_time
async def test_new_phases_take_the_modes_that_fit(plant, recovery, uplink_mbps):
    await plant.open(100)
    if uplink_mbps == 42:
        await plant.run_job("other", phase(FOUR_K, 3600))
    a = await plant.run_job("a", phase(FOUR_K, 300, HD), recovery=recovery)
    await plant.capacity(uplink_mbps)
    choices = {"p0": HD, "p1": SD} if recovery == "ask" else None
    await a.adapt(choices, phases=named(phase(FOUR_K, 300, HD), phase(FOUR_K, 60, SD)))
    await plant.wait(5)
    assert (await plant.shown(a), [slot.profile for slot in a.commitment.schedule]) == (("active", HD), [HD, SD])
    await plant.capacity(100)
    await plant.wait()
    assert (await a.get()).schedule[1].profile == (FOUR_K if recovery == "auto" else SD)


@pytest.mark.parametrize("recovery", ["auto", "ask"])
@on_virtual_time
async def test_a_refused_adapt_is_followed_by_no_good_news(plant, recovery):
    await plant.open(30)
    await plant.book("b", phase(FOUR_K, 300), at=400)
    a = await plant.run_job("a", phase(FOUR_K, 300), recovery=recovery)
    with pytest.raises(Refusal, match="network_refused"):
        await a.adapt(phases=named(phase(FOUR_K, 600)))
    await plant.wait(100)
    assert ((await plant.story(a))[3:], await plant.shown(a)) == (["adapt", "adapt_fail"], ("active", FOUR_K))


@on_virtual_time
async def test_a_phase_keeps_the_address_that_it_was_moved_to(plant):
    await plant.open(100)
    a = await plant.run_job("a", phase(HD, 300))
    await a.adapt(phases=named(phase(HD, 300, device={"ipv4": "10.9.9.9"})))
    await a.adapt(phases=named(phase(HD, 600)))
    assert plant.agent().bookings["robot.a"].session.device.ipv4 == "10.9.9.9"


@pytest.mark.parametrize("bookings", [40, 200])
@on_virtual_time
async def test_the_planner_finds_the_gaps_that_submit_would(plant, bookings):
    await plant.open(30)
    for number in range(bookings):
        await plant.book(f"k{number}", phase(FOUR_K, 120), at=240 * number + 0.1)
    await plant.wait(2)
    demand = plant.trajectory(phase(FOUR_K, 90)) | {"start_within_s": 3600}
    planned = plan(demand, await plant.client.envelope(), now=plant.time(20))
    assert 120 <= (planned.start_at - plant.time(0)).total_seconds() <= 150
    assert (await plant.client.submit(planned, agent="robot", key="planned")).commitment.state == "committed"


@on_virtual_time
async def test_the_simulated_network_takes_overlapping_flows_with_a_warning(plant):
    await plant.open(100)
    same = {"device": {"ipv4": "10.9.9.9"}}
    await plant.run_job("a", phase(HD, 300), **same)
    tonight = await plant.client.send("robot.b", "submit", plant.trajectory(phase(HD, 300), at=40000, **same))
    now = await plant.client.send("robot.c", "submit", plant.trajectory(phase(HD, 300), **same))
    assert (tonight.ok, tonight.warnings, now.ok) == (True, [], True)
    assert "overlaps that of robot.a" in now.warnings[0]
    assert [entry["event"] for entry in plant.logged] == ["flows overlap"]
