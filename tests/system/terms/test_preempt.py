"""`preempt`: lower priorities give way, as few and as little as possible."""

import pytest

from tests.support.plant import FOUR_K, HD, SD, TELEMETRY, on_virtual_time, phase
from tests.system.terms.steps import THROUGH_CRASHES, TWO, crash, enqueue, state

FILM = phase(FOUR_K, 600, HD, SD)
URGENT = {"priority": 9, "preempt": True}


@THROUGH_CRASHES
@pytest.mark.parametrize(
    ("profile", "left"), [(TELEMETRY, [FOUR_K] * 3), (HD, [FOUR_K, FOUR_K, HD]), (FOUR_K, [FOUR_K, FOUR_K, SD])]
)
@on_virtual_time
async def test_as_few_step_down_as_little_as_possible_and_only_meanwhile(plant, victim, profile, left):
    await plant.open(95)
    for key in "abc":
        await plant.run_job(key, FILM)
    urgent = await plant.book("urgent", phase(profile, 60), **URGENT)
    await crash(plant, victim)
    assert plant.flows() == dict.fromkeys("abc", FOUR_K)
    await urgent.start()
    await plant.wait()
    assert plant.flows() == dict(zip("abc", left, strict=True)) | {"urgent": profile}
    await urgent.done()
    await plant.wait()
    assert plant.flows() == dict.fromkeys("abc", FOUR_K)


@on_virtual_time
async def test_the_lowest_priority_gives_way_first(plant):
    await plant.open(64)
    await plant.run_job("low", FILM, priority=1)
    await plant.run_job("middle", FILM, priority=2)
    await plant.run_job("urgent", phase(FOUR_K, 60), **URGENT)
    assert plant.flows() == {"low": SD, "middle": FOUR_K, "urgent": FOUR_K}


@pytest.mark.parametrize("recovery", ["auto", "ask"])
@on_virtual_time
async def test_one_with_no_room_left_waits_and_goes_on(plant, recovery):
    await plant.open(30)
    low = await plant.run_job("low", FILM, recovery=recovery)
    urgent = await plant.run_job("urgent", phase(FOUR_K, 20), **URGENT)
    await plant.wait(19)
    assert await plant.shown(low) == ("recovering", None)
    await urgent.done()
    await plant.wait()
    assert await plant.shown(low) == ("active", FOUR_K)


@pytest.mark.parametrize("terms", [{"priority": 9}, {"priority": 5, "preempt": True}, {"preempt": True}])
@on_virtual_time
async def test_it_takes_both_the_term_and_a_higher_priority(plant, terms):
    await plant.open(30)
    job = await plant.run_job("a", FILM, priority=5)
    assert (await plant.refusal("b", phase(FOUR_K, 60), **terms)).code == "network_refused"
    assert await plant.story(job) == ["submit", "commit_ack", "start"]


@on_virtual_time
async def test_a_booking_ahead_warns_those_that_it_will_displace_until_it_is_aborted(plant):
    await plant.open(30)
    low = await plant.run_job("low", FILM)
    urgent = await plant.book("urgent", phase(FOUR_K, 60), at=300, **URGENT)
    await plant.wait()
    assert (await plant.shown(low), low.commitment.at_risk.from_) == (("active", FOUR_K), plant.time(300))
    await urgent.abort()
    await plant.wait()
    assert (await low.get()).at_risk is None


@on_virtual_time
async def test_in_the_queue_it_waits_only_for_its_equals(plant):
    await plant.open(40)
    await plant.run_job("low", phase(HD, 600, SD))
    equal = await plant.run_job("equal", phase(FOUR_K, 600), priority=9)
    await plant.run_job("small", phase(SD, 600), **URGENT)
    await enqueue(plant, "urgent", phase(FOUR_K, 60), **URGENT)
    assert await state(plant, "urgent") == "pending"
    await equal.done()
    await plant.wait()
    assert await state(plant, "urgent") == "committed"


@on_virtual_time
async def test_it_displaces_others_in_a_later_domain_only_once_it_is_there(plant):
    await plant.open(34, domains=TWO)
    await plant.run_job("low", FILM, domain="yard")
    urgent = await plant.run_job("urgent", phase(SD, 60), phase(FOUR_K, 60, domain="yard"), domain="hall", **URGENT)
    await plant.until(60)
    assert plant.flows("yard") == {"low": FOUR_K}
    await urgent.phase("p1")
    await plant.wait()
    assert plant.flows("yard") == {"low": SD, "urgent": FOUR_K}


@on_virtual_time
async def test_an_elastic_one_displaces_others_only_for_its_last_fallback(plant):
    await plant.open(40)
    await plant.run_job("a", FILM)
    await plant.run_job("b", phase(HD, 600, SD))
    await plant.run_job("urgent", FILM, elastic=True, **URGENT)
    await plant.wait()
    assert plant.flows() == {"a": FOUR_K, "b": SD, "urgent": SD}


@on_virtual_time
async def test_it_cannot_pass_the_capacity(plant):
    await plant.open(20)
    job = await plant.run_job("low", phase(HD, 600, SD))
    assert (await plant.refusal("urgent", FILM, **URGENT)).options == {"p0": [HD, SD]}
    assert await plant.shown(job) == ("active", HD)
