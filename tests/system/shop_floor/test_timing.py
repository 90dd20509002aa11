"""A robot that is a few seconds early or late loses no job, and costs no punctual robot its promise."""

import pytest

from tests.support.plant import FOUR_K, HD, SD, TELEMETRY, on_virtual_time, phase

BOTH = pytest.mark.parametrize("recovery", ["auto", "ask"])
LATENCIES = pytest.mark.parametrize("latency", ["none", "measured"])


@BOTH
@pytest.mark.parametrize("late_s", [4, 100])
@pytest.mark.parametrize("b_is_first", [True, False])
@on_virtual_time
async def test_a_late_start_runs_and_its_priority_decides_the_clash(plant, recovery, late_s, b_is_first):
    await plant.open(30)
    bookings = [
        ("b", phase(FOUR_K, 300, HD), {"at": 302}),
        ("a", phase(FOUR_K, 300), {"priority": 100, "recovery": recovery}),
    ]
    jobs = {key: await plant.book(key, film, **terms) for key, film, terms in bookings[:: 1 if b_is_first else -1]}
    a, b = jobs["a"], jobs["b"]
    await plant.until(late_s)
    await a.start()
    await plant.wait()
    assert await plant.shown(a) == ("active", FOUR_K)
    assert (a.commitment.at_risk, (await b.get()).at_risk.phase, await plant.story(b)) == (
        None,
        "p0",
        ["submit", "commit_ack"],
    )

    await plant.until(late_s + 298)
    await b.start()
    await plant.wait()
    assert (await plant.shown(a), await plant.shown(b)) == (("active", FOUR_K), ("recovering", None))
    await a.done()
    await plant.wait()
    assert (await plant.shown(b), b.commitment.at_risk) == (("active", FOUR_K), None)


@BOTH
@on_virtual_time
async def test_a_drive_that_takes_too_long_goes_on_and_is_only_warned(plant, recovery):
    await plant.open(31)
    b = await plant.book("b", phase(FOUR_K, 300), at=306)
    a = await plant.run_job("a", phase(TELEMETRY, 3), phase(FOUR_K, 300), recovery=recovery)
    await plant.until(7)
    await a.phase("p1")
    await plant.wait()
    assert await plant.shown(a) == ("active", FOUR_K)
    assert (a.commitment.at_risk.phase, a.commitment.at_risk.from_) == ("p1", plant.time(306))
    assert ("cap_change" in await plant.story(a), (await b.get()).at_risk) == (False, None)
    await b.abort()
    await plant.wait()
    assert (await a.get()).at_risk is None


@BOTH
@LATENCIES
@on_virtual_time
async def test_one_that_is_early_waits_and_goes_on_by_itself(plant, recovery, latency):
    await plant.open(31, sim={"latency": latency})
    b = await plant.run_job("b", phase(FOUR_K, 12))
    a = await plant.run_job("a", phase(TELEMETRY, 13), phase(FOUR_K, 300), recovery=recovery)
    await a.phase("p1")
    await plant.wait(2)
    assert (await plant.shown(a), await plant.shown(b)) == (("recovering", None), ("active", FOUR_K))
    assert a.commitment.options == {"p1": []}
    await b.done()
    await plant.wait()
    assert await plant.shown(a) == ("active", FOUR_K)


@on_virtual_time
async def test_a_punctual_job_keeps_its_profile_while_others_clash_ahead(plant):
    await plant.open(65)
    p = await plant.run_job("p", phase(FOUR_K, 3600, SD))
    await plant.book("b", phase(FOUR_K, 300), at=306)
    a = await plant.run_job("a", phase(TELEMETRY, 3), phase(FOUR_K, 300))
    await plant.until(7)
    await a.phase("p1")
    await plant.until(300)
    assert (await plant.shown(p), await plant.shown(a)) == (("active", FOUR_K), ("active", FOUR_K))
    assert await plant.story(p) == ["submit", "commit_ack", "start"]


@BOTH
@LATENCIES
@on_virtual_time
async def test_an_overrun_gives_way_to_a_punctual_start(plant, recovery, latency):
    await plant.open(30, sim={"latency": latency})
    a = await plant.run_job("a", phase(FOUR_K, 2), recovery=recovery)
    b = await plant.book("b", phase(FOUR_K, 10), at=6)
    await plant.until(6)
    assert await plant.shown(a) == ("active", FOUR_K)
    await b.start()
    await plant.wait(1)
    assert (await plant.shown(a), await plant.shown(b)) == (("recovering", None), ("active", FOUR_K))
    assert "lost" in [event.detail.kind for event in await plant.client.history(a.commitment_id)]
    await b.done()
    await plant.wait()
    assert await plant.shown(a) == ("active", FOUR_K)


@on_virtual_time
async def test_the_time_that_a_job_waits_is_added_to_its_phase(plant):
    await plant.open(30, broker={"grace_s": 1})
    a = await plant.run_job("a", phase(FOUR_K, 10))
    await plant.capacity(0, for_s=20)
    await plant.until(28)
    assert await plant.shown(a) == ("active", FOUR_K)
    assert (a.commitment.schedule[0].end - plant.time(30)).total_seconds() == pytest.approx(0, abs=0.5)


@BOTH
@on_virtual_time
async def test_a_late_start_that_clashes_in_the_next_domain_runs_and_waits_there(plant, recovery):
    await plant.open(30, domains=("default", "yard"))
    a = await plant.book("a", phase(HD, 10), phase(FOUR_K, 10, domain="yard"), recovery=recovery)
    b = await plant.book("b", phase(FOUR_K, 10, domain="yard"), at=21)
    await plant.until(12)
    await a.start()
    await plant.wait()
    assert (await plant.shown(a), a.commitment.at_risk.phase) == (("active", HD), "p1")
    await plant.until(21)
    await b.start()
    await plant.until(22)
    await a.phase("p1")
    await plant.wait()
    assert (await plant.shown(a), plant.flows()) == (("recovering", None), {"a": HD})
    await b.done()
    await plant.wait()
    assert (await plant.shown(a), plant.flows()) == (("active", FOUR_K), {})


@BOTH
@on_virtual_time
async def test_a_silent_yard_does_not_block_the_hall(plant, recovery):
    await plant.open(100, domains=("default", "yard"), envelope_ttl_s=3)
    a = await plant.book("a", phase(SD, 60), phase(FOUR_K, 60, HD), phase(HD, 60, domain="yard"), recovery=recovery)
    plant.kill("yard")
    await plant.wait(5)
    await a.start()
    await a.phase("p1")
    await plant.wait()
    assert await plant.shown(a) == ("active", FOUR_K)
    await plant.capacity(12)
    if recovery == "ask":
        await a.adapt({"p1": HD})
    assert await plant.shown(a) == ("active", HD)
