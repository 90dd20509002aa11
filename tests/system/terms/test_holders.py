"""Who holds a domain's capacity: now, earlier and later. And what a drop would do to loans and overruns."""

import pytest

from capbroker import Refusal
from capbroker_schemas.capacity import Preview
from capbroker_schemas.holders import HolderPage
from na_adapter.rules import census, past, preview
from tests.support.plant import FOUR_K, HD, SD, TELEMETRY, on_virtual_time, phase
from tests.system.terms.steps import about, seconds

FILM = phase(FOUR_K, 600, HD, SD)


async def ask(plant, at=None, **query):
    times = {name: plant.time(query.pop(name)) for name in ("since", "until") if name in query}
    body = query | times | ({} if at is None else {"at": plant.time(at)})
    return await plant.client._caller.ask(HolderPage, "qos.na.default.holders", body)


async def held(plant, at=None, **query):
    holders = (await ask(plant, at, **query)).holders
    return {each.commitment_id.removeprefix("robot."): (each.status, each.profile) for each in holders}


def shares(load):
    return load.capacity, load.promised, load.lent, load.at_risk, load.waiting


@on_virtual_time
async def test_the_present_and_the_past_show_promises_loans_and_waits(plant):
    await plant.open(100)
    firm = await plant.run_job("firm", phase(FOUR_K, 600), priority=5)
    await plant.run_job("elastic", FILM, elastic=True, priority=3)
    await plant.run_job("rigid", phase(FOUR_K, 600), recovery_timeout_s=600)
    await plant.until(100)
    await plant.capacity(45, for_s=50)
    during = {"firm": ("promised", FOUR_K), "elastic": ("lent", HD), "rigid": ("waiting", None)}
    assert await held(plant) == during
    assert plant.flows() == {"firm": FOUR_K, "elastic": HD}
    await plant.until(200)
    await firm.done()
    await plant.capacity(90)

    before = {"firm": ("promised", FOUR_K), "elastic": ("lent", FOUR_K), "rigid": ("promised", FOUR_K)}
    assert [await held(plant, at) for at in (50, 120, 180)] == [before, during, before]
    assert await held(plant, 120, status="waiting") == {"rigid": ("waiting", None)}
    assert list(await held(plant)) == ["elastic", "rigid"]
    page = await ask(plant, 120, since=0, until=300)
    assert shares(page.summary.load["uplink_mbps"]) == (45, 34, 6, 0, 30)
    assert page.summary.counts == {"promised": 1, "lent": 1, "at_risk": 0, "waiting": 1}
    chart = {round(seconds(plant, each.at) / 10): shares(each) for each in page.summary.chart["uplink_mbps"]}
    assert (chart[5], chart[18], chart[25]) == ((100, 64, 26, 0, 0), (100, 64, 26, 0, 0), (90, 34, 0, 0, 0))
    elastic, _, rigid = page.holders
    assert (elastic.device, elastic.promised, elastic.amounts["uplink_mbps"]) == ("10.0.0.2", SD, 10)
    assert (seconds(plant, rigid.start), seconds(plant, rigid.end)) == (about(100), about(150))
    assert [each.status for each in rigid.timeline][:3] == ["promised", "waiting", "promised"]


@on_virtual_time
async def test_the_time_ahead_shows_promises_and_who_is_at_risk_for_as_long_as_a_drop_lasts(plant):
    await plant.open(100)
    await plant.run_job("running", phase(TELEMETRY, 1000), phase(HD, 600), priority=5)
    await plant.book("booked", phase(FOUR_K, 600), at=1100)
    await plant.book("far", phase(SD, 60), at=50_000)
    await plant.capacity(15, at=1200, for_s=60)
    safe = {"running": ("promised", HD), "booked": ("promised", FOUR_K)}
    assert [await held(plant, at) for at in (500, 1150, 1230, 1300, 40_000, 50_030)] == [
        {"running": ("promised", TELEMETRY)},
        safe,
        safe | {"booked": ("at_risk", FOUR_K)},
        safe,
        {},
        {"far": ("promised", SD)},
    ]
    page = await ask(plant, 1230)
    assert shares(page.summary.load["uplink_mbps"]) == (15, 10, 0, 30, 0)
    assert "15 uplink_mbps" in page.holders[0].at_risk.reason
    assert [each.amounts for each in page.summary.changes] == [{"uplink_mbps": 15}]


@on_virtual_time
async def test_a_promise_that_nobody_used_was_held_once_and_the_queue_holds_nothing(plant):
    await plant.open(30, broker={"grace_s": 600})
    absent = await plant.book("absent", phase(FOUR_K, 100), at=10)
    for key, priority in ("low", 0), ("high", 5):
        body = plant.trajectory(phase(FOUR_K, 100), start_within_s=900, priority=priority)
        await plant.client._caller.leave_command(f"robot.{key}", "submit", body)
    await plant.until(50)
    summary = (await ask(plant)).summary
    assert (summary.queued, [each.commitment_id for each in summary.queue]) == (2, ["robot.high", "robot.low"])
    assert await held(plant) == {"absent": ("promised", FOUR_K)}
    await absent.abort()
    await plant.until(60)
    assert [list(await held(plant, at)) for at in (5, 30, 58)] == [[], ["absent"], ["high"]]
    assert (await ask(plant, 30)).summary.load["uplink_mbps"].promised == 30


@on_virtual_time
async def test_after_a_restart_the_present_is_right_and_the_past_is_said_to_be_unknown(plant):
    await plant.open(100)
    await plant.run_job("elastic", FILM, elastic=True)
    await plant.until(100)
    plant.kill("default")
    await plant.start("default")
    await plant.until(200)
    assert await held(plant) == await held(plant, 150) == {"elastic": ("lent", FOUR_K)}
    assert seconds(plant, (await ask(plant, 50)).known_from) == about(100)


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(census, "_STEP", 3)
    monkeypatch.setattr(past, "_KEPT", 4)


@on_virtual_time
async def test_pages_hold_each_holder_once_and_the_past_is_bounded(plant, small_limits):
    await plant.open(100)
    keys = [f"k{number * 7 % 20:02}" for number in range(20)]
    jobs = [await (plant.run_job if key < "k10" else plant.book)(key, phase(TELEMETRY, 600)) for key in keys]
    pages = [await ask(plant, limit=6)]
    while pages[-1].next:
        pages.append(await ask(plant, limit=6, after=pages[-1].next, only_holders=True))
    assert [each.commitment_id for page in pages for each in page.holders] == [f"robot.{key}" for key in sorted(keys)]
    assert (pages[0].summary.counts["promised"], pages[1].summary, len(pages)) == (20, None, 4)
    for index, job in enumerate(jobs):
        await plant.until(10 + index)
        await job.abort()
    await plant.wait()
    assert seconds(plant, (await ask(plant)).known_from) == about(26)
    with pytest.raises(Refusal, match="since and a later until"):
        await ask(plant, since=5)


@on_virtual_time
async def test_a_past_holder_is_forgotten_after_the_retention(plant):
    await plant.open(100, broker={"retention_s": 100})
    old, recent = [await plant.run_job(key, phase(TELEMETRY, 600)) for key in ("old", "recent")]
    await plant.until(20)
    await old.done()
    await plant.until(100)
    await recent.done()
    assert (await held(plant, 10)).keys() == {"old", "recent"}
    await plant.until(160)
    assert seconds(plant, (await ask(plant)).known_from) == about(20)
    assert (await held(plant, 50)).keys() == {"recent"}


@pytest.mark.parametrize("uplink_mbps", [95, 70, 45, 20, 0])
@pytest.mark.parametrize("kind", ["loan", "overrun", "pause"])
@on_virtual_time
async def test_a_preview_foretells_what_a_later_drop_does_to_loans_overruns_and_pauses(plant, kind, uplink_mbps):
    await plant.open(100, broker={"grace_s": 900})
    terms = {"recovery_timeout_s": 600}
    await plant.run_job("plain", FILM, **terms)
    brief = phase(FOUR_K, 20, HD, SD)
    job = await plant.run_job("odd", FILM if kind == "loan" else brief, elastic=kind == "loan", priority=5, **terms)
    await plant.run_job("other", FILM, elastic=True, **terms)
    if kind == "pause":
        await job.pause()
    await plant.until(40)
    before = plant.flows()
    assert set(before.values()) == {FOUR_K}

    body = {"uplink_mbps": uplink_mbps, "start_at": plant.time(200), "duration_s": 20}
    foretold = await plant.client._caller.ask(Preview, "qos.na.default.preview", body)
    assert await plant.client.capacity_changes() == []
    await plant.capacity(uplink_mbps, at=200, for_s=20)
    await plant.until(210)
    hit = {f"robot.{key}": plant.flows().get(key) for key, had in before.items() if plant.flows().get(key) != had}
    assert {each.commitment_id: each.profile for each in foretold.affected} == hit
    assert all(each.from_ == plant.time(200) for each in foretold.affected)
    assert bool(hit) == (uplink_mbps < 90)


@on_virtual_time
async def test_a_preview_in_slices_finds_the_same(plant, monkeypatch):
    await plant.open(100)
    for number in range(6):
        await plant.book(f"k{number}", FILM, at=100 + 400 * number)
    whole = await plant.client.preview_capacity({"uplink_mbps": 15})
    monkeypatch.setattr(preview, "_BOOKINGS_A_STEP", 1)
    sliced = await plant.client.preview_capacity({"uplink_mbps": 15})
    assert [each.commitment_id for each in sliced.affected] == [each.commitment_id for each in whole.affected]
    assert (sliced.total, {each.profile for each in sliced.affected}) == (6, {HD, SD})
