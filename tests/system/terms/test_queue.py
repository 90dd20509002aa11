"""`start_within_s`: what does not fit waits, in order, and holds nothing."""

from unittest.mock import patch

import pytest

from tests.support.plant import FOUR_K, HD, SD, TELEMETRY, on_virtual_time, phase
from tests.system.terms.steps import (
    AT_ONCE_S,
    THROUGH_CRASHES,
    TWO,
    about,
    crash,
    do,
    enqueue,
    held,
    seconds,
    state,
    states,
)

FILM = phase(FOUR_K, 100)


@on_virtual_time
async def test_what_fits_does_not_wait(plant):
    await plant.open(30)
    assert (await enqueue(plant, "a", FILM)).result().commitment.state == "committed"


@THROUGH_CRASHES
@on_virtual_time
async def test_it_is_admitted_the_moment_that_it_can_begin(plant, victim):
    await plant.open(30)
    first = await plant.run_job("first", FILM)
    verdict = await enqueue(plant, "a", FILM)
    await crash(plant, victim)
    await plant.until(40)
    assert (await state(plant, "a"), held(plant)) == ("pending", {"first"})
    await first.done()
    await plant.wait(AT_ONCE_S)
    assert await state(plant, "a") == "committed"
    assert seconds(plant, (await verdict).commitment.schedule[0].start) == about(40)
    await do(plant, "a", "start")
    await plant.wait()
    assert plant.flows() == {"a": FOUR_K}


@on_virtual_time
async def test_it_waits_for_one_that_overruns(plant):
    await plant.open(30)
    first = await plant.run_job("first", FILM)
    await enqueue(plant, "a", FILM)
    await plant.until(130)
    assert await state(plant, "a") == "pending"
    await first.done()
    await plant.wait(AT_ONCE_S)
    assert await state(plant, "a") == "committed"


@THROUGH_CRASHES
@on_virtual_time
async def test_the_queue_goes_by_priority_and_then_by_arrival(plant, victim):
    await plant.open(30)
    await plant.run_job("first", FILM)
    for key, priority in ("d", 0), ("b", 5), ("e", 0), ("c", 5), ("a", 9):
        await enqueue(plant, key, FILM, priority=priority)
    await crash(plant, victim)
    waiting, leaving = list("abcde"), "first"
    while waiting:
        await plant.wait(20)
        await do(plant, leaving, "done")
        await plant.wait(AT_ONCE_S)
        assert await states(plant, waiting) == ["committed"] + ["pending"] * (len(waiting) - 1)
        await do(plant, leaving := waiting.pop(0), "start")


@THROUGH_CRASHES
@on_virtual_time
async def test_others_pass_only_if_they_do_not_delay_the_first(plant, victim):
    await plant.open(30)
    await plant.run_job("running", phase(HD, 100))
    await enqueue(plant, "first", FILM)
    await crash(plant, victim)
    await enqueue(plant, "long", phase(HD, 150))
    await enqueue(plant, "short", phase(HD, 50))
    assert await states(plant, ["first", "long", "short"]) == ["pending", "pending", "committed"]
    assert "first in the queue" in (await plant.refusal("plain-long", phase(SD, 150))).message
    await plant.book("plain-short", phase(SD, 50))
    await plant.book("urgent", phase(SD, 150), priority=1)


@on_virtual_time
async def test_a_stream_of_small_jobs_does_not_starve_a_large_one(plant):
    await plant.open(30)
    await plant.run_job("small-0", phase(HD, 20))
    verdict, running = await enqueue(plant, "large", FILM), {"small-0": 20}
    for second in range(1, 23):
        await plant.until(second + 0.3)
        for key in [each for each, end in running.items() if end <= second]:
            await do(plant, key, "done")
            del running[key]
        if (await enqueue(plant, f"small-{second}", phase(HD, 7))).done():
            await do(plant, f"small-{second}", "start")
            running[f"small-{second}"] = second + 7
    assert seconds(plant, (await verdict).commitment.schedule[0].start) == about(20.5, 1)
    assert await state(plant, "small-1") == "released"


@on_virtual_time
async def test_the_first_is_protected_while_its_window_is_open_as_others_may_finish_early(plant):
    await plant.open(30)
    await plant.run_job("running", phase(HD, 1000))
    await enqueue(plant, "first", FILM, within=60)
    await enqueue(plant, "long", phase(HD, 2000))
    await plant.until(59)
    assert await states(plant, ["first", "long"]) == ["pending", "pending"]
    await plant.until(61)
    assert await states(plant, ["first", "long"]) == ["aborted", "committed"]


@THROUGH_CRASHES
@on_virtual_time
async def test_with_a_start_ahead_it_gets_the_first_time_in_its_window(plant, victim):
    await plant.open(30)
    await plant.book("one", FILM, at=1000)
    await plant.book("two", FILM, at=1150)
    await crash(plant, victim)
    verdict = await enqueue(plant, "a", FILM, at=1000)
    await plant.wait(AT_ONCE_S)
    assert seconds(plant, (await verdict).commitment.schedule[0].start) == about(1250, 0.01)


@on_virtual_time
async def test_a_full_window_ahead_is_booked_as_soon_as_another_cancels(plant):
    await plant.open(30)
    other = await plant.book("other", phase(FOUR_K, 900), at=1000)
    verdict = await enqueue(plant, "a", FILM, at=1100, within=300)
    await plant.until(100)
    assert await state(plant, "a") == "pending"
    await other.abort()
    await plant.wait(AT_ONCE_S)
    assert seconds(plant, verdict.result().commitment.schedule[0].start) == about(1100, 0.01)


@THROUGH_CRASHES
@on_virtual_time
async def test_when_the_window_closes_the_verdict_is_timeout(plant, victim):
    await plant.open(30)
    first = await plant.run_job("first", FILM)
    verdict = await enqueue(plant, "a", FILM, within=50)
    await crash(plant, victim)
    await plant.until(49.9)
    assert not verdict.done()
    error = (await verdict).error
    ended = next(each for each in await plant.client.history("robot.a") if each.type == "timeout")
    assert (error.code, seconds(plant, ended.at)) == ("timeout", about(50))
    assert "start_within_s" in error.message
    await first.done()
    await plant.wait()
    assert (await state(plant, "a"), held(plant), len(plant.agent().queue)) == ("aborted", set(), 0)


@on_virtual_time
async def test_one_that_is_aborted_in_the_queue_makes_way(plant):
    await plant.open(30)
    await plant.run_job("running", phase(HD, 100))
    verdict = await enqueue(plant, "first", FILM)
    await enqueue(plant, "behind", phase(HD, 150))
    await do(plant, "first", "abort")
    await plant.wait(AT_ONCE_S)
    assert not verdict.result().ok
    assert await states(plant, ["first", "behind"]) == ["aborted", "committed"]


@on_virtual_time
async def test_a_full_queue_refuses_and_states_its_limit(plant):
    with patch("na_adapter.rules.queue.MAX_QUEUED", 2), patch("na_adapter.rules.network_agent.MAX_QUEUED", 2):
        await plant.open(30)
        await plant.run_job("first", FILM)
        *_, last = [await enqueue(plant, key, FILM) for key in "abc"]
        assert "limit of 2" in last.result().error.message
        await plant.until(90)
        assert await states(plant, "ab") == ["pending", "pending"]


@THROUGH_CRASHES
@pytest.mark.parametrize("announced_end", [True, False])
@on_virtual_time
async def test_it_waits_out_a_time_with_no_capacity(plant, victim, announced_end):
    await plant.open(30)
    await plant.capacity(0, for_s=100 if announced_end else None)
    await enqueue(plant, "a", FILM)
    await enqueue(plant, "b", FILM)
    await crash(plant, victim)
    await plant.until(99.9)
    assert await states(plant, "ab") == ["pending", "pending"]
    await (plant.wait(0.1 + AT_ONCE_S) if announced_end else plant.capacity(30))
    assert await states(plant, "ab") == ["committed", "pending"]


@on_virtual_time
async def test_it_does_not_wait_for_a_profile_that_the_domain_does_not_have(plant):
    await plant.open(30)
    assert "hologram" in (await enqueue(plant, "a", phase("hologram", 10))).result().error.message


@on_virtual_time
async def test_an_elastic_one_waits_only_for_its_last_fallback(plant):
    await plant.open(34)
    await plant.run_job("large", phase(FOUR_K, 500))
    small = await plant.run_job("small", phase(SD, 500))
    await enqueue(plant, "a", phase(FOUR_K, 100, SD), elastic=True)
    assert await state(plant, "a") == "pending"
    await small.done()
    await plant.wait(AT_ONCE_S)
    await do(plant, "a", "start")
    await plant.wait()
    assert plant.flows() == {"large": FOUR_K, "a": SD}


@pytest.mark.parametrize("victim", [None, "broker", "yard"])
@on_virtual_time
async def test_it_holds_nothing_in_one_domain_while_it_waits_for_another(plant, victim):
    await plant.open(30, domains=TWO)
    blocker = await plant.run_job("blocker", phase(FOUR_K, 500), domain="yard")
    await enqueue(plant, "a", FILM, FILM | {"domain": "yard"}, domain="hall")
    await crash(plant, victim)
    local = await plant.run_job("local", phase(FOUR_K, 50), domain="hall")
    await blocker.done()
    await plant.wait(10)
    assert (await state(plant, "a"), held(plant, "hall"), held(plant, "yard")) == ("pending", {"local"}, set())
    await local.done()
    await plant.wait(AT_ONCE_S)
    assert (await state(plant, "a"), held(plant, "hall"), held(plant, "yard")) == ("committed", {"a"}, {"a"})


@pytest.mark.parametrize("freed", [TWO, TWO[::-1]])
@on_virtual_time
async def test_two_that_wait_across_domains_do_not_block_each_other(plant, freed):
    await plant.open(30.5, domains=TWO)
    for domain in TWO:
        await plant.run_job(domain, phase(FOUR_K, 500), domain=domain)
    await enqueue(plant, "a", FILM, FILM | {"domain": "yard"}, FILM, domain="hall")
    await enqueue(plant, "b", phase(TELEMETRY, 20), FILM, FILM | {"domain": "hall"}, domain="yard")
    for domain in freed:
        await do(plant, domain, "done")
    await plant.wait(1)
    found = dict(zip(await states(plant, "ab"), "ab", strict=True))
    assert found.keys() == {"committed", "pending"}
    await do(plant, found["committed"], "abort")
    await plant.wait(1)
    assert await state(plant, found["pending"]) == "committed"


@on_virtual_time
async def test_one_that_needs_two_busy_domains_is_not_starved_by_those_who_need_one(plant):
    await plant.open(30, domains=TWO)
    await plant.run_job("hall-0", phase(FOUR_K, 30), domain="hall")
    await plant.run_job("yard-0", phase(FOUR_K, 45), domain="yard")
    short = phase(FOUR_K, 5)
    verdict = await enqueue(plant, "both", short, short | {"domain": "yard"}, domain="hall")
    for turn in range(12):
        for domain, end in ("hall", 30), ("yard", 45):
            await enqueue(plant, f"{domain}-{turn + 1}", phase(FOUR_K, 30), domain=domain)
            await plant.until(end + 30 * turn)
            if verdict.done():
                break
            await do(plant, f"{domain}-{turn}", "done")
            await plant.wait(AT_ONCE_S)
            if await state(plant, f"{domain}-{turn + 1}") == "committed":
                await do(plant, f"{domain}-{turn + 1}", "start")
        if verdict.done():
            break
    assert verdict.done()
    assert seconds(plant, (await verdict).commitment.schedule[0].start) < 120


@on_virtual_time
async def test_a_turn_that_comes_while_the_broker_is_down_is_not_lost(plant):
    await plant.open(30)
    await plant.capacity(0, for_s=20)
    await enqueue(plant, "a", FILM)
    await enqueue(plant, "b", FILM)
    await plant.until(19)
    await crash(plant, "broker", down_s=10)
    await plant.wait(AT_ONCE_S)
    assert await states(plant, "ab") == ["committed", "pending"]


@on_virtual_time
async def test_it_keeps_its_place_through_an_outage_that_outlasts_the_envelope(plant):
    await plant.open(30)
    first = await plant.run_job("first", phase(FOUR_K, 300))
    await enqueue(plant, "a", FILM)
    await enqueue(plant, "b", FILM)
    await crash(plant, "default", down_s=100)
    await first.done()
    await plant.wait(AT_ONCE_S)
    assert await states(plant, "ab") == ["committed", "pending"]


@on_virtual_time
async def test_a_flow_that_waits_goes_on_before_the_queue_is_served(plant):
    await plant.open(30)
    job = await plant.run_job("running", phase(FOUR_K, 10))
    await plant.capacity(0, for_s=20)
    await enqueue(plant, "a", FILM)
    await plant.until(25)
    assert (await plant.shown(job), await state(plant, "a")) == (("active", FOUR_K), "pending")


@on_virtual_time
async def test_one_that_is_admitted_late_has_its_whole_time_to_start_and_to_run(plant):
    await plant.open(30, broker={"grace_s": 10})
    await plant.capacity(0, for_s=200)
    verdict = await enqueue(plant, "a", FILM)
    await plant.until(209)
    assert seconds(plant, (await verdict).commitment.valid_until) >= 300
    await do(plant, "a", "start")
    await plant.until(309)
    assert (await do(plant, "a", "done")).state == "released"


@on_virtual_time
async def test_a_booking_that_is_never_started_gives_way_to_the_queue_when_it_ends(plant):
    await plant.open(30, broker={"grace_s": 10})
    await plant.book("absent", FILM)
    await enqueue(plant, "a", FILM)
    await plant.until(10 + AT_ONCE_S)
    assert await states(plant, ["absent", "a"]) == ["aborted", "committed"]


@on_virtual_time
async def test_a_booking_ahead_does_not_keep_a_later_arrival_from_its_place_today(plant):
    await plant.open(30)
    await plant.book("tonight", phase(FOUR_K, 900), at=9000)
    await enqueue(plant, "standby", FILM, at=9000, within=300)
    await plant.run_job("running", phase(HD, 100))
    await enqueue(plant, "large", FILM)
    await enqueue(plant, "long", phase(HD, 500))
    assert await states(plant, ["large", "long"]) == ["pending", "pending"]


@pytest.mark.parametrize(("at", "seconds"), [(2 * 86400, 8), (None, 2 * 86400)])
@on_virtual_time
async def test_nobody_queues_for_a_time_past_the_planning_window(plant, at, seconds):
    await plant.open(40)
    refusal = await plant.refusal("a", phase(FOUR_K, seconds), at=at, start_within_s=100)
    assert refusal.code == "not_supportable"
    assert "runs past" in refusal.message
