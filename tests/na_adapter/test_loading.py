"""After a start, later bookings are read in the background. No answer may differ for that."""

import asyncio
import time

import pytest

from tests.support.plant import on_virtual_time, phase

HOUR = 3600
FILM = phase("video-4k", 600)


@pytest.fixture(autouse=True)
def slow_reading(monkeypatch):
    for name, value in {"_AT_ONCE": 1, "_PAGE": 1, "_BREATH_S": 0.5}.items():
        monkeypatch.setattr(f"na_adapter.store.loader.{name}", value)


async def restarted(plant, *, down_s=0):
    """A cell with room for one film, which is booked at each of the next eight hours. Only the first has been read."""
    await plant.open(30)
    jobs = {hour: await plant.book(f"at-{hour}", FILM, at=hour * HOUR) for hour in range(1, 9)}
    await plant.wait(2)
    plant.kill("default")
    await plant.wait(down_s)
    await plant.start("default")
    assert list(plant.agent().bookings) == ["robot.at-1"]
    return jobs


@pytest.mark.parametrize("down_s", [0, 120])
@on_virtual_time
async def test_a_job_for_now_runs_before_the_later_bookings_are_read(plant, down_s):
    await restarted(plant, down_s=down_s)
    await plant.wait(0.1)
    job = await plant.run_job("now", FILM)
    assert await plant.shown(job) == ("active", "video-4k")
    assert not plant.agent().ledger.is_whole


@on_virtual_time
async def test_the_reading_gives_the_start_a_lead_until_an_answer_needs_a_later_booking(plant, monkeypatch):
    monkeypatch.setattr("na_adapter.store.loader._HEAD_START_S", HOUR)
    await restarted(plant)
    await plant.wait(10)
    assert list(plant.agent().bookings) == ["robot.at-1"]
    between = await plant.book("between", FILM, at=2.5 * HOUR)
    assert (await between.get()).state == "committed"
    await plant.wait(10)
    assert plant.agent().ledger.is_whole


@on_virtual_time
async def test_nobody_gets_the_room_of_a_booking_that_is_not_read_yet(plant):
    await restarted(plant)
    between = await plant.book("between", FILM, at=2.5 * HOUR)
    assert ((await between.get()).state, plant.agent().ledger.is_whole) == ("committed", False)
    refusal = await plant.refusal("rival", FILM, at=8 * HOUR)
    assert refusal.earliest_start.timestamp() == pytest.approx(plant.began + 8 * HOUR + 600)


@on_virtual_time
async def test_a_refusal_for_now_names_a_start_that_is_free_of_every_booking(plant):
    await restarted(plant)
    refusal = await plant.refusal("long", phase("video-4k", HOUR + 60))
    assert refusal.earliest_start.timestamp() == pytest.approx(plant.began + 8 * HOUR + 600)


@on_virtual_time
async def test_a_booking_that_ends_or_moves_before_it_is_read_is_counted_once(plant):
    jobs = await restarted(plant)
    await jobs[7].abort()
    await jobs[8].amend(start_at=plant.time(HOUR / 2))
    assert not plant.agent().ledger.is_whole
    await plant.wait(10)
    uplink = plant.agent().ledger.booked["uplink_mbps"]
    booked = [uplink.level(plant.began + hour * HOUR + 1) / 1e6 for hour in (0.5, 6, 7, 8)]
    assert booked == [30, 30, 0, 0]


@on_virtual_time
async def test_a_page_that_was_on_its_way_brings_no_ended_booking_back(plant, monkeypatch):
    jobs = await restarted(plant)
    repository = plant._services["default"].domains["default"]._repository
    read = repository.ahead

    async def read_slowly(after, limit):
        page = await read(after, limit)
        if page and page[0][1].commitment_id == "robot.at-3":
            await jobs[3].abort()
            await asyncio.sleep(1)
        return page

    monkeypatch.setattr(repository, "ahead", read_slowly)
    await plant.wait(10)
    assert plant.agent().ledger.is_whole
    assert sorted(plant.agent().bookings) == [f"robot.at-{hour}" for hour in (1, 2, 4, 5, 6, 7, 8)]


@on_virtual_time
async def test_an_envelope_shows_the_bookings_that_are_not_read_yet(plant):
    await restarted(plant, down_s=120)
    started_at = time.time()
    envelope = await plant.client.envelope()
    assert envelope.issued_at.timestamp() == pytest.approx(started_at, abs=1)
    assert not plant.agent().ledger.is_whole

    def available(hour):
        at = plant.time(hour * HOUR + 1)
        return next(each for each in envelope.segments if each.start <= at < each.end).profiles["video-4k"].available

    assert [available(hour) for hour in (0.5, 1, 7.5, 8, 9)] == [1, 0, 1, 0, 1]


@on_virtual_time
async def test_a_drop_that_is_reported_meanwhile_reaches_the_last_booking(plant):
    jobs = await restarted(plant)
    await plant.capacity(10, at=8 * HOUR, for_s=HOUR)
    assert [hour for hour, job in jobs.items() if (await job.get()).at_risk] == [8]


@on_virtual_time
async def test_the_queue_is_given_no_turn_in_the_room_of_a_booking_that_is_not_read_yet(plant):
    await restarted(plant)
    job = await plant.book("queued", FILM, at=8 * HOUR, start_within_s=HOUR)
    assert (await job.get()).schedule[0].start.timestamp() == pytest.approx(plant.began + 8 * HOUR + 600)


@on_virtual_time
async def test_a_later_booking_is_packed_until_something_concerns_it(plant):
    def at_hand():
        return [each.commitment_id for each in plant.agent().bookings.at_hand()]

    await plant.open(30)
    later = await plant.book("later", FILM, at=HOUR)
    await plant.run_job("now", FILM)
    await plant.wait()
    assert at_hand() == ["robot.now"]
    await plant.capacity(10, at=HOUR, for_s=HOUR)
    assert (await later.get()).at_risk
    assert at_hand() == ["robot.later", "robot.now"]
    await plant.capacity(30, at=HOUR, for_s=HOUR)
    assert not (await later.get()).at_risk
