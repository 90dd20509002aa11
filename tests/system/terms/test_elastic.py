"""`elastic`: only the last fallback is promised, and the rest is a loan."""

import pytest

from tests.support.plant import FOUR_K, HD, SD, TELEMETRY, named, on_virtual_time, phase
from tests.system.terms.steps import AT_ONCE_S, THROUGH_CRASHES, TWO, crash, elapsed

FILM = phase(FOUR_K, 600, HD, SD)


@on_virtual_time
async def test_only_the_last_fallback_is_promised(plant):
    await plant.open(12)
    for key in "abc":
        await plant.run_job(key, FILM, elastic=True)
    assert plant.flows() == dict.fromkeys("abc", SD)
    assert (await plant.refusal("d", FILM, elastic=True)).options == {"p0": []}


@THROUGH_CRASHES
@pytest.mark.parametrize("latency", ["none", "measured"])
@on_virtual_time
async def test_a_loan_is_handed_back_at_once_and_lent_again(plant, victim, latency):
    await plant.open(40, sim={"latency": latency})
    for profile in FOUR_K, HD:  # The first use of a profile installs it, which takes seconds.
        warm = await plant.book(profile, phase(profile, 30))
        await warm.start()
        await warm.applied()
        await warm.done()
    borrower = await plant.run_job("borrower", FILM, elastic=True)
    owner = await plant.book("owner", phase(FOUR_K, 100))
    await plant.wait(5)
    assert await plant.shown(borrower) == ("active", FOUR_K)
    await crash(plant, victim)

    asked_at = elapsed(plant)
    await owner.start()
    await owner.applied()
    assert elapsed(plant) - asked_at < (AT_ONCE_S if latency == "none" else 1)
    assert plant.flows() == {"borrower": HD, "owner": FOUR_K}
    assert "cap_change" not in await plant.story(owner)
    await owner.done()
    await plant.wait(1)
    assert await plant.shown(borrower) == ("active", FOUR_K)


@pytest.mark.parametrize("priority", [0, 100])
@pytest.mark.parametrize("recovery", ["auto", "ask"])
@on_virtual_time
async def test_a_loan_never_costs_another_its_promise(plant, priority, recovery):
    await plant.open(34.5)
    owner = await plant.run_job("owner", phase(TELEMETRY, 50), phase(FOUR_K, 100, HD), recovery=recovery)
    borrower = await plant.run_job("borrower", FILM, elastic=True, priority=priority)
    await plant.until(50)
    assert plant.flows() == {"owner": TELEMETRY, "borrower": FOUR_K}
    await owner.phase("p1")
    await plant.wait(AT_ONCE_S)
    assert (await plant.shown(owner), await plant.shown(borrower)) == (("active", FOUR_K), ("active", SD))
    assert await plant.story(owner) == ["submit", "commit_ack", "start", "phase"]
    assert borrower.commitment.at_risk is None


@on_virtual_time
async def test_a_loan_is_taken_back_while_the_broker_is_down(plant):
    await plant.open(40)
    borrower = await plant.run_job("borrower", FILM, elastic=True)
    await plant.run_job("owner", phase(HD, 600, SD))
    plant.kill("broker")
    await plant.capacity(15)
    await plant.wait(3)
    assert plant.flows() == {"borrower": SD, "owner": HD}
    await plant.start("broker")
    await plant.wait(2)
    assert await plant.shown(borrower) == ("active", SD)


@on_virtual_time
async def test_the_promise_covers_the_whole_time_of_the_slow_fallback(plant):
    await plant.open(30)
    job = await plant.book("a", phase(FOUR_K, 100, (SD, 300)), elastic=True)
    assert (await plant.refusal("b", phase(FOUR_K, 10), at=250)).earliest_start >= plant.time(300)
    await job.start()
    assert (await job.applied()).enforcement.profile == FOUR_K


@on_virtual_time
async def test_a_slow_fallback_that_follows_a_loan_is_still_promised(plant):
    await plant.open(34)
    borrower = await plant.run_job("borrower", phase(FOUR_K, 100, (SD, 300)), elastic=True)
    owner = await plant.book("owner", phase(FOUR_K, 400), at=10)
    await plant.until(10)
    await owner.start()
    await plant.until(299)
    assert (await plant.shown(owner), await plant.shown(borrower)) == (("active", FOUR_K), ("active", SD))


@on_virtual_time
async def test_it_implies_auto(plant):
    await plant.open(100)
    trajectory = plant.trajectory(FILM, elastic=True)
    del trajectory["recovery"]
    job = await plant.client.submit(trajectory, agent="robot", key="a")
    assert job.commitment.trajectory.recovery == "auto"
    assert "elastic" in (await plant.refusal("b", FILM, elastic=True, recovery="ask")).message


@on_virtual_time
async def test_each_domain_lends_what_it_has(plant):
    await plant.open(40, domains=TWO)
    await plant.run_job("local", phase(FOUR_K, 900), domain="yard")
    job = await plant.run_job("a", FILM, FILM | {"domain": "yard"}, domain="hall", elastic=True)
    await plant.wait()
    assert await plant.shown(job) == ("active", FOUR_K)
    await job.phase("p1")
    await plant.wait()
    assert (await plant.shown(job), plant.flows("hall")) == (("active", HD), {})


@on_virtual_time
async def test_a_loan_that_speeds_a_phase_up_makes_it_early_and_costs_a_punctual_one_nothing(plant):
    await plant.open(34)
    job = await plant.book("a", phase(FOUR_K, 50, (SD, 200)), phase(FOUR_K, 50), elastic=True)
    await plant.book("other", phase(FOUR_K, 100), at=60)
    await job.start()
    await plant.until(50)
    await job.phase("p1")
    await plant.until(60)
    await plant.client.send("robot.other", "start")
    await plant.wait()
    assert plant.flows()["other"] == FOUR_K
    assert (await job.get()).state == "recovering"


@on_virtual_time
async def test_a_lower_priority_keeps_its_promise_in_a_drop_before_any_loan(plant):
    await plant.open(100)
    await plant.run_job("borrower", FILM, elastic=True, priority=9)
    await plant.run_job("owner", FILM)
    await plant.capacity(40)
    assert plant.flows() == {"borrower": HD, "owner": FOUR_K}


@on_virtual_time
async def test_a_borrowed_gpu_is_handed_back_although_the_fallback_needs_more_bandwidth(plant):
    profiles = {"edge": {"uplink_mbps": 4, "gpu": 1}, "cloud": {"uplink_mbps": 30}}
    await plant.open(100, capacity={"uplink_mbps": 100, "gpu": 1}, profiles=profiles)
    await plant.run_job("borrower", phase("edge", 600, "cloud"), elastic=True)
    await plant.wait()
    assert plant.flows() == {"borrower": "edge"}
    await (await plant.book("owner", phase("edge", 100))).start()
    await plant.wait()
    assert plant.flows() == {"borrower": "cloud", "owner": "edge"}


@pytest.mark.parametrize(("capacity", "lent"), [(40, FOUR_K), (12, HD)])
@on_virtual_time
async def test_new_phases_do_not_interrupt_a_loan(plant, capacity, lent):
    await plant.open(capacity)
    job = await plant.run_job("robot", FILM, elastic=True)
    await plant.wait(5)
    adapted = await job.adapt(phases=named(phase(FOUR_K, 900, HD, SD), FILM))
    await plant.wait(5)
    assert adapted.enforcement.profile == lent
    history = await plant.client.history(job.commitment_id)
    assert {each.commitment.enforcement.profile for each in history} == {None, lent}
