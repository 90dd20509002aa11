"""Changes of capacity: their sources, a dry run, the list, and withdrawal."""

import pytest

from capbroker import Refusal
from capbroker_schemas.capacity import AnnouncedChanges, Preview
from capbroker_schemas.commitment import Verdict
from tests.support.plant import FOUR_K, HD, SD, TELEMETRY, on_virtual_time, phase
from tests.system.terms.steps import THROUGH_CRASHES, TWO, about, crash, seconds

FILM = phase(FOUR_K, 600, HD, SD)


async def ask(plant, model, subject, body=None, domain="default"):
    answer = await plant.client._caller.ask(model, f"qos.na.{domain}.{subject}", body)
    await plant.wait()
    return answer


async def change(plant, uplink_mbps, **fields):
    assert (await ask(plant, Verdict, "capacity", {"uplink_mbps": uplink_mbps} | fields)).ok


async def listed(plant, domain="default"):
    return (await ask(plant, AnnouncedChanges, "changes", domain=domain)).changes


@THROUGH_CRASHES
@on_virtual_time
async def test_the_later_request_of_a_source_wins_and_the_lowest_source_holds(plant, victim):
    await plant.open(100)
    await plant.run_job("a", FILM)
    for source, uplink_mbps, profile in [("radio", 5, SD), ("works", 12, SD), ("radio", 100, HD), (None, 50, HD)]:
        await change(plant, uplink_mbps, source=source)
        await crash(plant, victim)
        assert plant.flows() == {"a": profile}
    await change(plant, 30, source="works")
    assert plant.flows() == {"a": FOUR_K}


@THROUGH_CRASHES
@pytest.mark.parametrize("recovery", ["auto", "ask"])
@on_virtual_time
async def test_a_withdrawn_change_leaves_no_trace(plant, victim, recovery):
    await plant.open(100)
    job = await plant.run_job("a", phase(TELEMETRY, 1000), phase(FOUR_K, 100), recovery=recovery)
    await change(plant, 0, start_at=plant.time(1050), duration_s=600, source="works")
    await change(plant, 50)
    await crash(plant, victim)
    now, outage = await listed(plant)
    assert (now.amounts, now.end_at, now.source) == ({"uplink_mbps": 50}, None, None)
    assert (outage.start_at, seconds(plant, outage.end_at), outage.source) == (plant.time(1050), about(1650), "works")
    assert (await job.get()).at_risk.phase == "p1"

    assert (await ask(plant, Verdict, "withdraw", {"id": outage.id})).ok
    await crash(plant, victim)
    assert await listed(plant) == [now]
    assert (await plant.shown(job), job.commitment.at_risk) == (("active", TELEMETRY), None)
    await plant.book("b", phase(HD, 100), at=1200)
    assert (await ask(plant, Verdict, "withdraw", {"id": outage.id})).error.message.startswith("id:")


@on_virtual_time
async def test_what_is_over_or_replaced_is_not_listed(plant):
    await plant.open(100, domains=("default", *TWO))
    await change(plant, 50)
    await change(plant, 60)
    await change(plant, 10, duration_s=5)
    await plant.wait(5)
    assert ([each.amounts for each in await listed(plant)], await listed(plant, "hall")) == ([{"uplink_mbps": 60}], [])


@pytest.mark.parametrize("at", [None, 200])
@pytest.mark.parametrize("uplink_mbps", [200, 95, 70, 45, 20, 9, 0])
@on_virtual_time
async def test_a_dry_run_changes_nothing_and_foretells_what_happens(plant, uplink_mbps, at):
    await plant.open(110)
    await plant.run_job("first", FILM)
    await plant.run_job("high", FILM, priority=5)
    await plant.run_job("rigid", phase(HD, 600))
    await plant.run_job("last", FILM)
    await plant.wait()
    timing = {"start_at": at and plant.time(at), "duration_s": 20}
    before = plant.flows(), await plant.revisions()
    preview = await ask(plant, Preview, "capacity", {"uplink_mbps": uplink_mbps, "dry_run": True} | timing)
    assert (plant.flows(), await plant.revisions(), await listed(plant)) == (*before, [])
    assert all(seconds(plant, each.from_) == about(at or 0.6) for each in preview.affected)

    await change(plant, uplink_mbps, **timing)
    await plant.until((at or 0) + 10)
    hit = {f"robot.{key}": plant.flows().get(key) for key, had in before[0].items() if plant.flows().get(key) != had}
    assert ({each.commitment_id: each.profile for each in preview.affected}, preview.total) == (hit, len(hit))


@on_virtual_time
async def test_a_dry_run_names_bookings_and_later_phases(plant):
    await plant.open(100)
    running = await plant.run_job("running", phase(TELEMETRY, 1000), FILM)
    booked = await plant.book("booked", FILM, at=1100)
    await plant.book("clear", FILM, at=5000)
    body = {"uplink_mbps": 15, "start_at": plant.time(1200), "duration_s": 60}
    affected = (await ask(plant, Preview, "capacity", body | {"dry_run": True})).affected
    found = {each.commitment_id: (each.phase, each.from_, each.profile) for each in affected}
    assert found == {"robot.running": ("p1", plant.time(1200), HD), "robot.booked": ("p0", plant.time(1200), SD)}
    await ask(plant, Verdict, "capacity", body)
    assert ((await running.get()).schedule[1].profile, (await booked.get()).at_risk.from_) == (HD, plant.time(1200))
    await plant.until(1000)
    await running.phase("p1")
    await plant.until(1100)
    await booked.start()
    await plant.until(1230)
    assert plant.flows() == {"running": HD, "booked": SD}


@on_virtual_time
async def test_a_dry_run_names_a_loan_that_it_would_take(plant):
    await plant.open(100)
    await plant.run_job("a", FILM, elastic=True)
    await plant.wait()
    now = await ask(plant, Preview, "capacity", {"uplink_mbps": 12, "dry_run": True})
    assert [each.profile for each in now.affected] == [HD]


@pytest.mark.parametrize("dry_run", [False, True])
@on_virtual_time
async def test_a_change_that_makes_no_sense_is_refused_by_its_field(plant, dry_run):
    await plant.open(100)
    for field, value in ("uplink_mbps", -1), ("uplink", 5), ("source", ""), ("source", 5), ("duration_s", 0):
        with pytest.raises(Refusal, match=field):
            await ask(plant, Preview, "capacity", {"uplink_mbps": 5, "dry_run": dry_run, field: value})
    assert await listed(plant) == []


@on_virtual_time
async def test_the_envelope_shows_the_gaps_that_submit_would_take(plant):
    await plant.open(30)
    for number in range(40):
        await plant.book(f"k{number}", phase(FOUR_K, 120), at=60 + 240 * number)
    await plant.wait(2)
    free = [
        (round(seconds(plant, each.start)), round(seconds(plant, each.end)))
        for each in (await plant.client.envelope()).segments
        if each.profiles[FOUR_K].available
    ]
    assert free[1:-1] == [(180 + 240 * number, 300 + 240 * number) for number in range(39)]
