"""Clocks that step, for a moment or for good. Only the clocks of the simulated processes move."""

import asyncio
import time
from collections import defaultdict

import pytest

from broker.store.store_format import SCHEMA
from capbroker_runtime import clock
from capbroker_runtime.store.engines import database_at
from capbroker_runtime.store.leases import Leases
from evaluation.simulation.machines import CURRENT, EPOCH, VirtualLoop
from tests.support.plant import FOUR_K, HD, on_virtual_time, phase
from tests.support.postgres import fetch
from tests.system.terms.steps import enqueue, send, state

HOUR, TTL_S = 3600, 6
BROKER, ADAPTER = "broker", "default"
BOTH = (BROKER, ADAPTER)
FOLLOWED_S = clock.HOLD_S + 3


@pytest.fixture
def step(monkeypatch):
    """Steps the clocks of the machines of these names. A machine's clock outlives its process."""
    errors, wall_time = defaultdict(float), VirtualLoop.wall_time

    def step(by_s, *names):
        for name in names:
            errors[name] += by_s
        monkeypatch.setattr("evaluation.simulation.jetstream.EPOCH", EPOCH + errors["nats"])

    monkeypatch.setattr(VirtualLoop, "wall_time", lambda loop: wall_time(loop) + errors[CURRENT.get().name])
    return step


async def restart(plant, *names):
    for name in names:
        plant.kill(name)
        await plant.start(name)


async def check_next_envelope_counts_and_expires(plant):
    await plant.book("waiting", phase(HD, 600))
    await plant.capacity(12)
    assert FOUR_K not in (await plant.client.envelope()).segments[0].profiles
    await plant.capacity(100)
    plant.kill(ADAPTER)
    await plant.wait(TTL_S + 0.1)
    verdict = await send(plant, "waiting", "start")
    assert verdict.error.code == "stale_envelope"


@pytest.mark.parametrize("by_s", [HOUR, -HOUR, 3 * 86400, 4])
@pytest.mark.parametrize("whose", [[BROKER], [ADAPTER], [*BOTH, "nats"]], ids="+".join)
@on_virtual_time
async def test_a_clock_that_is_wrong_for_a_moment_changes_nothing(plant, step, whose, by_s):
    await plant.open(100, envelope_ttl_s=TTL_S, broker={"retention_s": 12})
    running = await plant.run_job("running", phase(HD, 60))
    beating = await plant.run_job("beating", phase(HD, 60), heartbeat_s=2)
    booked = await plant.book("booked", phase(HD, 60), at=100)
    await (ended := await plant.run_job("ended", phase(HD, 60))).done()
    await plant.wait()
    before = await plant.revisions()

    step(by_s, *whose)
    await plant.wait(3)
    assert await plant.revisions() == before
    meanwhile = await plant.run_job("meanwhile", phase(HD, 60))
    step(-by_s, *whose)
    await plant.wait(1)

    for job in running, beating, meanwhile:
        assert await plant.shown(job) == ("active", HD)
    assert [(await job.get()).state for job in (booked, ended)] == ["committed", "released"]
    assert abs((await meanwhile.get()).schedule[0].start.timestamp() - time.time()) < 2
    await check_next_envelope_counts_and_expires(plant)


@pytest.mark.skipif(not clock._note_name(), reason="needs the boot ID of Linux")
@pytest.mark.parametrize("by_s", [HOUR, -HOUR])
@on_virtual_time
async def test_a_restart_goes_on_waiting_out_the_step(plant, step, by_s):
    await plant.open(100, envelope_ttl_s=TTL_S)
    running = await plant.run_job("running", phase(HD, 60))
    step(by_s, *BOTH)
    await plant.wait(2)
    await restart(plant, *BOTH)
    await plant.wait(1)
    step(-by_s, *BOTH)
    await plant.wait(FOLLOWED_S)
    assert await plant.story(running) == ["submit", "commit_ack", "start"]
    await check_next_envelope_counts_and_expires(plant)


@pytest.mark.parametrize("by_s", [HOUR, -HOUR, 3 * 86400])
@on_virtual_time
async def test_a_step_that_lasts_is_followed_and_ends_no_job(plant, step, by_s):
    await plant.open(100, envelope_ttl_s=TTL_S, broker={"retention_s": 120})
    running = await plant.run_job("running", phase(HD, 60))
    beating = await plant.run_job("beating", phase(HD, 60), heartbeat_s=2)
    await (ended := await plant.run_job("ended", phase(HD, 60))).done()
    step(by_s, *BOTH, "nats")
    await plant.wait(40)

    assert [await plant.shown(job) for job in (running, beating)] == [("active", HD)] * 2
    assert (await ended.get()).state == "released"
    assert abs((await plant.client.envelope()).issued_at.timestamp() - time.time() - by_s) < TTL_S
    await check_next_envelope_counts_and_expires(plant)


@pytest.mark.parametrize("by_s", [HOUR, -HOUR])
@on_virtual_time
async def test_a_step_that_lasts_costs_no_job_its_place_in_the_queue(plant, step, by_s):
    await plant.open(30, envelope_ttl_s=TTL_S)
    running = await plant.run_job("running", phase(FOUR_K, 7200))
    first = await enqueue(plant, "first", phase(FOUR_K, 7200))
    step(by_s, *BOTH, "nats")
    await plant.wait(FOLLOWED_S)
    await enqueue(plant, "second", phase(FOUR_K, 7200))
    await running.done()
    await plant.wait(3)

    assert [await state(plant, each) for each in ("first", "second")] == ["committed", "pending"]
    assert abs((await first).commitment.schedule[0].start.timestamp() - time.time() - by_s) < 5


@on_virtual_time
async def test_a_deadline_keeps_the_time_that_it_had_left(plant, step):
    await plant.open(100, broker={"grace_s": 10})
    job = await plant.run_job("job", phase(HD, 60))
    step(HOUR, *BOTH)
    await plant.until(68)
    assert (await job.get()).state == "active"
    await plant.until(72)
    assert (await job.get()).state == "aborted"


@pytest.mark.parametrize("by_s", [HOUR, -HOUR])
@on_virtual_time
async def test_one_clock_that_stays_wrong_until_it_is_set_right_ends_no_job(plant, step, by_s):
    await plant.open(100, envelope_ttl_s=TTL_S)
    job = await plant.run_job("job", phase(HD, 200))
    for name in BOTH:
        step(by_s, name)
        await plant.wait(FOLLOWED_S + TTL_S)
        step(-by_s, name)
        await plant.wait(FOLLOWED_S)
        assert await plant.shown(job) == ("active", HD)
    await check_next_envelope_counts_and_expires(plant)


@on_virtual_time
async def test_a_step_back_lengthens_the_life_of_no_envelope(plant, step):
    await plant.open(100, envelope_ttl_s=60)
    await plant.book("job", phase(HD, 600), at=30)
    plant.kill(ADAPTER)
    step(-20, BROKER)
    await plant.wait(61)
    assert (await send(plant, "job", "start")).error.code == "stale_envelope"


@pytest.mark.parametrize("restarts", [True, False])
@on_virtual_time
async def test_what_a_wrong_clock_has_stored_does_not_outlast_it(plant, step, restarts):
    step(HOUR, *BOTH, "nats")
    await plant.open(100, envelope_ttl_s=TTL_S)
    job = await plant.run_job("job", phase(HD, 600))
    silent = await plant.book("silent", phase(HD, 600), heartbeat_s=30)
    await send(plant, "silent", "start")
    await plant.capacity(20)
    step(-HOUR, *BOTH, "nats")
    await (restart(plant, *BOTH) if restarts else plant.wait(FOLLOWED_S))
    await plant.wait(33)

    assert await plant.shown(job) == ("active", HD)
    assert (await silent.get()).state == "aborted"
    assert FOUR_K not in (await plant.client.envelope()).segments[0].profiles
    await plant.capacity(100)
    await check_next_envelope_counts_and_expires(plant)


@on_virtual_time
async def test_a_wiped_stream_is_read_though_the_servers_clock_was_set_back(plant, step):
    step(HOUR, "nats")
    await plant.open(100)
    for number in range(5):
        await plant.run_job(f"before-{number}", phase(HD, 600))
    step(-HOUR, "nats")
    plant.server.streams.clear()
    await plant.wait(10)
    await asyncio.wait_for(plant.run_job("after", phase(HD, 600)), 5)


def test_a_suspension_is_no_step(monkeypatch):
    steady, wall, slept_s = clock.Clock(), time.time, clock._slept_s()
    monkeypatch.setattr(time, "time", lambda: wall() + HOUR)
    assert steady.now() == pytest.approx(wall(), abs=60)
    monkeypatch.setattr(clock, "_slept_s", lambda: slept_s + HOUR)
    assert steady.now() == pytest.approx(wall() + HOUR, abs=60)


async def test_a_lease_that_the_database_renewed_while_its_clock_was_ahead_is_free(postgres_url):
    await (database := database_at(postgres_url, SCHEMA)).open()
    try:
        dead, successor = Leases(database, ["a"], evenly=True), Leases(database, ["a"], evenly=True)
        await dead.join()
        assert await dead.take(["a"])
        await fetch(postgres_url, "UPDATE capbroker_broker.members SET until = until + interval '1 hour'")
        await successor.join()
        assert await successor.take(["a"])
    finally:
        await database.close()
