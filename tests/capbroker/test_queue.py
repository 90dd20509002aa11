import asyncio
import time

import pytest
from pydantic_core import to_json

from capbroker import Client, Refusal, Trajectory
from tests.support.plant import FOUR_K, on_virtual_time, phase

FILM = phase(FOUR_K, 300)


async def full_cell(plant):
    await plant.open(30)
    return await plant.run_job("first", phase(FOUR_K, 1000))


async def state(plant, key="second"):
    return (await plant.client.send(f"robot.{key}", "get")).commitment.state


async def cancel(task):
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()
    assert not [each for each in asyncio.all_tasks() if each.get_coro().__qualname__.startswith("Submissions.")]


@pytest.mark.parametrize("retry", [True, False])
@pytest.mark.parametrize("form", [dict, Trajectory.model_validate, to_json])
@on_virtual_time
async def test_a_submission_waits_beyond_the_clients_time_limit(plant, form, retry):
    first = await full_cell(plant)
    async with Client(timeout_s=5, retry=retry) as client:
        body = form(plant.trajectory(FILM, start_within_s=200))
        waiting = asyncio.create_task(client.send("robot.second", "submit", body))
        await plant.until(150)
        assert not waiting.done()
        await first.done()
        assert (await waiting).commitment.state == "committed"


@pytest.mark.parametrize(("at", "closes"), [(None, 100), (200, 300)])
@on_virtual_time
async def test_a_window_that_closes_gives_the_brokers_own_verdict(plant, at, closes):
    await full_cell(plant)
    refusal = await plant.refusal("second", FILM, at=at, start_within_s=100)
    assert (refusal.code, refusal.commitment.state) == ("timeout", "aborted")
    assert time.time() - plant.began == pytest.approx(closes, abs=2)


@pytest.mark.parametrize("after_s", [0.000001, 0.2, 30])
@on_virtual_time
async def test_a_cancelled_submission_leaves_the_queue(plant, after_s):
    await full_cell(plant)
    waiting = asyncio.create_task(plant.book("second", FILM, start_within_s=200))
    await plant.wait(after_s)
    await cancel(waiting)
    assert await state(plant) == "aborted"


@on_virtual_time
async def test_it_leaves_the_queue_of_a_broker_that_is_away(plant):
    await full_cell(plant)
    waiting = asyncio.create_task(plant.book("second", FILM, start_within_s=200))
    await plant.wait(10)
    plant.kill("broker")
    await cancel(waiting)
    await plant.start("broker")
    await plant.wait(10)
    assert await state(plant) == "aborted"


@on_virtual_time
async def test_a_client_that_closes_leaves_the_queue(plant):
    await full_cell(plant)
    async with Client() as client:
        trajectory = plant.trajectory(FILM, start_within_s=200)
        waiting = asyncio.create_task(client.submit(trajectory, agent="robot", key="second"))
        await plant.wait(10)
    with pytest.raises(Refusal):
        await waiting
    assert await state(plant) == "aborted"


@on_virtual_time
async def test_it_keeps_its_place_while_another_call_waits_for_it(plant):
    first, trajectory = await full_cell(plant), plant.trajectory(FILM, start_within_s=200)
    one, other = (asyncio.create_task(plant.client.submit(trajectory, agent="robot", key="second")) for _ in "12")
    await plant.wait(10)
    one.cancel()
    await plant.wait(10)
    await first.done()
    assert (await other).commitment.state == "committed"


@on_virtual_time
async def test_cancelling_a_repeat_spares_the_job_that_already_runs(plant):
    await plant.open(30)
    trajectory = plant.trajectory(FILM, start_within_s=200)
    await (await plant.client.submit(trajectory, agent="robot", key="second")).start()
    plant.kill("broker")
    repeat = asyncio.create_task(plant.client.submit(trajectory, agent="robot", key="second"))
    await plant.wait(10)
    await cancel(repeat)
    await plant.start("broker")
    await plant.wait(10)
    assert await state(plant) == "active"


@pytest.mark.parametrize("within_s", ["soon", -1, True, float("inf")])
@on_virtual_time
async def test_a_window_that_makes_no_sense_is_refused_by_name(plant, within_s):
    await plant.open(30)
    refusal = await plant.refusal("job", FILM, start_within_s=within_s)
    assert (refusal.code, "start_within_s" in refusal.message) == ("invalid_request", True)


@on_virtual_time
async def test_a_window_that_an_outage_delays_is_still_waited_out(plant):
    await full_cell(plant)
    plant.kill("broker")
    waiting = asyncio.create_task(plant.refusal("second", FILM, start_within_s=200))
    await plant.until(150)
    await plant.start("broker")
    assert (await waiting).code == "timeout"
    assert time.time() - plant.began > 350
