"""`amend` moves or edits a booking before its start. If the new one does not fit, the old one stands."""

import asyncio

import pytest

from tests.support.plant import FOUR_K, HD, SD, named, on_virtual_time, phase
from tests.system.terms.steps import THROUGH_CRASHES, TWO, about, crash, do, enqueue, held, seconds, send, state

FILM = phase(FOUR_K, 100)


def times(plant, commitment):
    return [(slot.profile, round(seconds(plant, slot.start))) for slot in commitment.schedule]


@THROUGH_CRASHES
@pytest.mark.parametrize("to", [50, 1050, 3000])
@on_virtual_time
async def test_a_moved_booking_takes_its_new_time_and_frees_the_old(plant, victim, to):
    await plant.open(30)
    job = await plant.book("a", FILM, at=1000)
    assert times(plant, await do(plant, "a", "amend", {"start_at": plant.time(to)})) == [(FOUR_K, to)]
    await crash(plant, victim)
    await plant.book("old-time", phase(FOUR_K, 49), at=1000)
    assert seconds(plant, (await plant.refusal("new-time", FILM, at=to)).earliest_start) == about(to + 100)
    assert await plant.story(job) == ["submit", "commit_ack", "amend"]


@on_virtual_time
async def test_the_time_to_start_moves_with_it(plant):
    await plant.open(30)
    await plant.book("a", FILM)
    await do(plant, "a", "amend", {"start_at": plant.time(300)})
    await plant.until(419)
    assert await state(plant, "a") == "committed"
    await plant.until(421)
    assert await state(plant, "a") == "aborted"


@on_virtual_time
async def test_new_phases_keep_the_start_and_are_what_runs(plant):
    await plant.open(30)
    job = await plant.book("a", FILM, at=20)
    amended = await do(plant, "a", "amend", {"phases": named(phase(SD, 10), phase(HD, 10), first=5)})
    assert times(plant, amended) == [(SD, 20), (HD, 30)]
    await job.start()
    assert ((await job.applied()).phase, plant.flows()) == ("p5", {"a": SD})


@THROUGH_CRASHES
@on_virtual_time
async def test_if_the_new_one_does_not_fit_the_old_one_stands(plant, victim):
    await plant.open(30)
    job = await plant.book("a", FILM, at=1000)
    await plant.book("other", FILM, at=1200)
    for body in {"start_at": plant.time(1150)}, {"phases": named(phase(FOUR_K, 300))}:
        error = (await send(plant, "a", "amend", body)).error
        assert (error.options, seconds(plant, error.earliest_start)) == ({"p0": []}, about(1300))
    await crash(plant, victim)
    assert (times(plant, await job.get()), job.commitment.at_risk) == ([(FOUR_K, 1000)], None)
    assert await plant.story(job) == ["submit", "commit_ack"]
    await plant.refusal("b", FILM, at=1000)
    await plant.book("c", phase(FOUR_K, 90), at=1105)


@pytest.mark.parametrize("full", TWO)
@on_virtual_time
async def test_a_refusal_by_one_domain_keeps_the_old_booking_in_both(plant, full):
    await plant.open(30, domains=TWO)
    await plant.book("a", FILM, FILM | {"domain": "yard"}, domain="hall", at=1000)
    await plant.book("other", phase(FOUR_K, 200), domain=full, at=2000)
    assert not (await send(plant, "a", "amend", {"start_at": plant.time(2000)})).ok
    await plant.wait()
    await plant.refusal("b", FILM, domain="hall", at=1000)
    await plant.refusal("c", FILM, domain="yard", at=1100)
    await plant.book("d", phase(FOUR_K, 200), domain=next(each for each in TWO if each != full), at=2000)


@on_virtual_time
async def test_the_old_time_is_not_given_away_while_another_domain_has_yet_to_answer(plant):
    await plant.open(30, domains=TWO)
    job = await plant.book("a", FILM, FILM | {"domain": "yard"}, domain="hall", at=1000)
    plant.kill("yard")
    amending = asyncio.ensure_future(send(plant, "a", "amend", {"start_at": plant.time(2000)}))
    await plant.wait(2)
    rival = await send(plant, "rival", "submit", plant.trajectory(FILM, domain="hall", at=1000))
    assert not (await amending).ok
    await plant.wait()
    assert (rival.ok, (await job.get()).at_risk) == (False, None)


@on_virtual_time
async def test_a_domain_that_the_new_phases_leave_is_released(plant):
    await plant.open(30, domains=TWO)
    await plant.book("a", FILM, domain="hall", at=1000)
    await do(plant, "a", "amend", {"phases": named(FILM | {"domain": "yard"})})
    await plant.wait()
    assert (held(plant, "hall"), held(plant, "yard")) == (set(), {"a"})


@pytest.mark.parametrize("victim", ["broker", "default"])
@on_virtual_time
async def test_an_amendment_in_flight_survives_a_crash(plant, victim):
    await plant.open(30)
    await plant.book("a", FILM, at=1000)
    plant.kill("default")
    amending = asyncio.ensure_future(do(plant, "a", "amend", {"start_at": plant.time(2000)}))
    await plant.wait()
    await crash(plant, victim if victim == "broker" else None)
    await plant.start("default")
    assert times(plant, await amending) == [(FOUR_K, 2000)]
    await plant.book("b", FILM, at=1000)


@on_virtual_time
async def test_only_a_booking_that_has_not_started_can_be_amended(plant):
    await plant.open(30)
    await plant.run_job("started", FILM)
    await enqueue(plant, "queued", FILM)
    for key in "started", "queued":
        assert (await send(plant, key, "amend", {"start_at": plant.time(500)})).error.code == "illegal_transition"


@on_virtual_time
async def test_the_first_submission_still_finds_an_amended_booking(plant):
    await plant.open(30)
    trajectory = plant.trajectory(FILM, at=1000)
    await do(plant, "a", "submit", trajectory)
    await do(plant, "a", "amend", {"start_at": plant.time(2000)})
    assert times(plant, await do(plant, "a", "submit", trajectory)) == [(FOUR_K, 2000)]


@on_virtual_time
async def test_a_start_that_overtakes_an_amendment_runs_the_old_plan_and_frees_the_new_time(plant):
    await plant.open(30, domains=TWO)
    job = await plant.book("a", FILM, FILM | {"domain": "yard"}, domain="hall")
    plant.kill("yard")
    amending = asyncio.ensure_future(send(plant, "a", "amend", {"start_at": plant.time(2000)}))
    await plant.wait()
    await job.start()
    assert (await amending).error.code == "superseded"
    await plant.start("yard")
    await plant.wait(2)
    assert await plant.shown(job) == ("active", FOUR_K)
    for domain in TWO:
        await plant.book(domain, phase(FOUR_K, 200), domain=domain, at=2000)
    await plant.refusal("b", FILM, domain="yard", at=110)


@on_virtual_time
async def test_an_amendment_moves_a_booking_out_of_an_announced_drop(plant):
    await plant.open(30)
    job = await plant.book("a", FILM, at=1000, recovery="ask")
    await plant.capacity(0, at=900, for_s=600)
    assert (await job.get()).at_risk.phase == "p0"
    amended = await do(plant, "a", "amend", {"start_at": plant.time(20)})
    assert (amended.state, amended.at_risk) == ("committed", None)
    await job.start()
    await plant.wait()
    assert await plant.shown(job) == ("active", FOUR_K)


@on_virtual_time
async def test_an_amendment_may_not_delay_the_first_in_the_queue_and_serves_it_by_leaving(plant):
    await plant.open(30)
    await plant.book("a", FILM)
    await enqueue(plant, "queued", FILM)
    assert not (await send(plant, "a", "amend", {"phases": named(phase(FOUR_K, 500))})).ok
    await do(plant, "a", "amend", {"start_at": plant.time(1000)})
    await plant.wait()
    assert await state(plant, "queued") == "committed"


@on_virtual_time
async def test_an_elastic_booking_is_amended_on_its_last_fallback(plant):
    await plant.open(34)
    await plant.book("other", FILM, at=1000)
    await plant.book("a", phase(FOUR_K, 100, SD), elastic=True)
    assert times(plant, await do(plant, "a", "amend", {"start_at": plant.time(1000)})) == [(SD, 1000)]
