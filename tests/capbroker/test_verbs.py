"""What the client's calls send, and what they make of the answers."""

import asyncio

import pytest

from capbroker import Affected, AtRisk, Refusal
from tests.support.plant import FOUR_K, HD, SD, named, on_virtual_time, phase


@on_virtual_time
async def test_a_pause_outlasts_the_validity(plant):
    await plant.open(100)
    job = await plant.run_job("job", phase(FOUR_K, 10))
    assert (await job.pause()).paused_until
    await plant.wait(600)
    assert (await job.resume()).paused_until is None
    assert (await job.applied()).enforcement.profile == FOUR_K


@on_virtual_time
async def test_amend_moves_or_edits_a_booking_and_a_refusal_leaves_it(plant):
    await plant.open(30)
    await plant.book("other", phase(FOUR_K, 100), at=1000)
    job = await plant.book("job", phase(FOUR_K, 100), at=300)
    assert (await job.amend(start_at=plant.time(500))).schedule[0].start == plant.time(500)
    [slot] = (await job.amend(phases=named(phase(HD, 50)))).schedule
    assert (slot.profile, slot.start, slot.end) == (HD, plant.time(500), plant.time(550))
    with pytest.raises(Refusal) as refused:
        await job.amend(start_at=plant.time(1000))
    assert refused.value.options == {"p0": []}
    assert refused.value.earliest_start >= plant.time(1100)
    with pytest.raises(Refusal, match="needs start_at, phases, or both"):
        await job.amend()
    assert (await job.get()).schedule == (slot,)


@on_virtual_time
async def test_adapt_takes_choices_together_with_phases(plant):
    await plant.open(100)
    job = await plant.run_job("job", phase(FOUR_K, 100), recovery="ask")
    adapted = await job.adapt({"p0": HD}, phases=named(phase(FOUR_K, 200, HD), phase(SD, 10)))
    assert [slot.profile for slot in adapted.schedule] == [HD, SD]


@on_virtual_time
async def test_warnings_are_those_of_the_latest_plan(plant):
    await plant.open(100)
    job = await plant.book("job", phase(FOUR_K, 100, "video-hdd"))
    assert ["'video-hdd'" in each for each in job.warnings] == [True]
    await job.amend(phases=named(phase(FOUR_K, 100, "video-sdd")))
    await job.start()
    assert ["'video-sdd'" in each for each in job.warnings] == [True]
    await job.adapt(phases=named(phase(FOUR_K, 100, HD)))
    assert job.warnings == []


@on_virtual_time
async def test_applied_returns_under_trouble_ahead_and_waits_under_trouble_now(plant):
    await plant.open(100)
    job = await plant.book("job", phase(HD, 3000, SD), phase(FOUR_K, 300), recovery="ask")
    await plant.capacity(12, at=3000, for_s=600)
    await job.start()
    warned = await asyncio.wait_for(job.applied(), 5)
    assert (warned.state, warned.enforcement.profile, warned.degraded_since) == ("recovering", HD, None)
    assert (type(warned.at_risk), warned.at_risk.phase) == (AtRisk, "p1")

    await plant.capacity(5, for_s=100)
    assert (await job.get()).degraded_since
    applied = asyncio.create_task(job.applied())
    await plant.wait(5)
    assert not applied.done()
    await job.adapt({"p0": SD})
    assert (await asyncio.wait_for(applied, 5)).enforcement.profile == SD


@pytest.mark.parametrize(("uplink_mbps", "profile"), [(100, FOUR_K), (12, HD), (5, SD)])
@on_virtual_time
async def test_applied_gives_an_elastic_job_the_profile_in_force(plant, uplink_mbps, profile):
    await plant.open(uplink_mbps)
    job = await plant.run_job("job", phase(FOUR_K, 100, HD, SD), elastic=True)
    assert job.commitment.enforcement.profile == plant.flows()["job"] == profile


@on_virtual_time
async def test_a_change_of_capacity_is_previewed_listed_and_withdrawn(plant):
    await plant.open(100)
    client, job = plant.client, await plant.run_job("job", phase(FOUR_K, 3000, HD))
    change = {"start_at": plant.time(600), "duration_s": 60, "source": "works"}
    preview = await client.preview_capacity({"uplink_mbps": 12}, **change)
    assert preview.affected == [Affected(commitment_id="robot.job", phase="p0", from_=plant.time(600), profile=HD)]
    assert (await client.capacity_changes(), (await job.get()).at_risk) == ([], None)

    await client.set_capacity({"uplink_mbps": 12}, **change)
    [listed] = await client.capacity_changes()
    assert (listed.amounts, listed.end_at, listed.source) == ({"uplink_mbps": 12}, plant.time(660), "works")
    await client.withdraw_capacity_change(listed.id)
    assert await client.capacity_changes() == []
    with pytest.raises(Refusal, match=listed.id):
        await client.withdraw_capacity_change(listed.id)
    with pytest.raises(Refusal, match="upload"):
        await client.preview_capacity({"upload": 12})
