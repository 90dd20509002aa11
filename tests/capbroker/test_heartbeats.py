import asyncio
import time

import pytest

from capbroker import Client, Refusal
from capbroker.caller import Caller
from tests.support.jobs import started
from tests.support.plant import FOUR_K, on_virtual_time, phase
from tests.support.samples import filming
from tests.support.waiting import eventually

SHORT = phase(FOUR_K, 10)


def beating():
    return [task for task in asyncio.all_tasks() if task.get_coro().__qualname__.startswith("Heartbeats.")]


@pytest.fixture
def requests(monkeypatch):
    """The time and the verb of each attempt. `lose` says of a verb whether its "request" or its "answer" is lost."""

    class Requests(list):
        def lose(self, verb):
            return None

        def beats(self):
            return [at for at, verb in self if verb == "alive"]

    async def attempt(caller, model, subject, payload, headers, wait_s):
        verb = subject.rpartition(".")[2]
        seen.append((time.time(), verb))
        lost = seen.lose(verb)
        if lost != "request":
            answer = await real(caller, model, subject, payload, headers, wait_s)
        if not lost:
            return answer
        await asyncio.sleep(wait_s)
        return await real(caller, model, "nobody.listens", b"", None, 0.001)

    seen, real = Requests(), Caller._attempt
    monkeypatch.setattr(Caller, "_attempt", attempt)
    return seen


@pytest.mark.parametrize("ending", ["done", "abort"])
@on_virtual_time
async def test_they_go_from_the_start_to_the_end_three_to_an_interval(plant, requests, ending):
    await plant.open(100)
    job = await plant.book("job", SHORT, heartbeat_s=6)
    await plant.wait(30)
    assert requests.beats() == []
    await job.start()
    await plant.wait(599)
    assert (await plant.shown(job), len(requests.beats())) == (("active", FOUR_K), 300)
    await getattr(job, ending)()
    await plant.wait(30)
    assert (len(requests.beats()), beating()) == (300, [])


@on_virtual_time
async def test_a_job_without_the_term_gets_none(plant, requests):
    await plant.open(100)
    await plant.run_job("job", SHORT)
    await plant.wait(9)
    assert (requests.beats(), beating()) == ([], [])


@on_virtual_time
async def test_they_stop_when_another_ends_the_job(plant):
    await plant.open(100)
    job = await plant.run_job("job", SHORT, heartbeat_s=3)
    async with Client() as operator:
        await operator.send(job.commitment_id, "abort")
    await plant.wait(2)
    assert beating() == []


@on_virtual_time
async def test_they_stop_with_the_client_and_one_that_only_looks_sends_none(plant):
    await plant.open(100)
    async with Client() as robot:
        job = await robot.submit(plant.trajectory(SHORT, heartbeat_s=3), agent="robot", key="job")
        await job.start()
        await plant.wait(20)
        assert (await plant.client.send("robot.job", "get")).commitment.state == "active"
        assert (await plant.client.send("robot.job", "pause")).ok
    assert beating() == []
    await plant.wait(4)
    ended = (await plant.client.send("robot.job", "get")).commitment
    assert (ended.state, "heartbeat_s" in ended.reason) == ("aborted", True)


@pytest.mark.parametrize("way", ["attach", "submit", "both"])
@on_virtual_time
async def test_a_program_that_restarts_takes_them_up_at_once(plant, way):
    await plant.open(100)
    trajectory = plant.trajectory(SHORT, heartbeat_s=9)
    async with Client() as before:
        await (await before.submit(trajectory, agent="robot", key="job")).start()
    await plant.wait(8.5)
    if way != "submit":
        job = await plant.client.attach("robot.job")
    if way != "attach":
        job = await plant.client.submit(trajectory, agent="robot", key="job")
    await plant.wait(300)
    assert (await plant.shown(job), len(beating())) == (("active", FOUR_K), 1)


@on_virtual_time
async def test_a_start_through_send_begins_them(plant):
    await plant.open(100)
    job = await plant.book("job", SHORT, heartbeat_s=3)
    await plant.client.send("robot.job", "start")
    await plant.wait(30)
    assert await plant.shown(job) == ("active", FOUR_K)


@on_virtual_time
async def test_lost_answers_hold_none_up_not_even_that_of_the_start(plant, requests):
    await plant.open(100)
    job = await plant.book("job", SHORT, heartbeat_s=0.6)
    requests.lose = lambda verb: "answer" if time.time() < plant.began + 20 else None
    await job.start()
    assert time.time() > plant.began + 20
    assert await plant.shown(job) == ("active", FOUR_K)


@on_virtual_time
async def test_the_end_of_a_radio_gap_is_not_slept_through(plant, requests):
    await plant.open(100)
    job = await plant.run_job("job", SHORT, heartbeat_s=60)
    requests.lose = lambda verb: "request" if time.time() < plant.began + 55 else None
    await plant.until(57.5 + 2)
    assert requests.beats()[-1] > plant.began + 55
    await plant.until(200)
    assert await plant.shown(job) == ("active", FOUR_K)


@on_virtual_time
async def test_they_ride_out_an_outage_of_the_broker(plant):
    await plant.open(100)
    job = await plant.run_job("job", SHORT, heartbeat_s=2)
    plant.kill("broker")
    await plant.wait(200)
    await plant.start("broker")
    await plant.wait(60)
    assert await plant.shown(job) == ("active", FOUR_K)


@on_virtual_time
async def test_a_block_that_is_left_stops_them_even_if_its_abort_is_lost(plant):
    await plant.open(100)
    async with await plant.run_job("job", SHORT, heartbeat_s=2):
        plant.kill("broker")
    assert beating() == []


@on_virtual_time
async def test_one_can_be_sent_by_hand(plant):
    await plant.open(100)
    job = await plant.run_job("job", SHORT)
    revision = job.commitment.revision
    assert (await job.alive()).revision == revision
    await job.done()
    with pytest.raises(Refusal, match="already_ended"):
        await job.alive()


async def test_they_go_on_after_a_restart_of_a_real_nats(stack):
    job = await started(stack.client, filming() | {"heartbeat_s": 3})
    await stack.nats.stop()
    await stack.nats.start()
    await eventually(lambda: stack.raw.is_connected)
    heard = []

    async def note(message):
        heard.append(message)

    await stack.raw.subscribe("qos.api.robot.job.alive", cb=note)
    await eventually(lambda: len(heard) > 4)
    assert (await job.get()).state == "active"
