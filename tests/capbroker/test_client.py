import asyncio
from contextlib import suppress

import pytest

from capbroker import Client, Code, Phase, Refusal, State, Trajectory, Workflow
from tests.support.samples import inspection
from tests.support.third_party import ThirdParty
from tests.support.waiting import eventually, free_port


async def submit(stack, trajectory=None):
    return await stack.client.submit(trajectory or inspection(), agent="robot", key="job")


async def test_models_and_plain_data_are_the_same_trajectory(stack):
    await submit(stack, Trajectory.model_validate(inspection()))
    job = await submit(stack)
    await job.start()
    adapted = await job.adapt(phases=[Phase(name="approach", profile="video-sd", duration_s=9)])
    assert adapted.enforcement.profile == "video-sd"


async def test_a_name_may_be_any_text(stack):
    name = "Prüfung\u00a0👩\u200d🔧"
    job = await submit(stack, inspection(phases=[{"name": name, "profile": "telemetry", "duration_s": 9}]))
    await job.start()
    assert (await job.applied()).phase == name


async def test_errors_carry_the_contracts_codes(stack):
    job = await submit(stack)
    calls = {
        Code.ILLEGAL_TRANSITION: job.done,
        Code.KEY_COLLISION: lambda: submit(stack, inspection(priority=1)),
        Code.UNKNOWN_COMMITMENT: lambda: stack.client.attach("robot.nothing"),
        Code.UNKNOWN_DOMAIN: lambda: stack.client.envelope("moon"),
        Code.INVALID_REQUEST: lambda: stack.client.submit(inspection(), agent="robot 7", key="job"),
        Code.TOO_LARGE: lambda: submit(stack, inspection(workflow_id="x" * 2**21)),
    }
    for code, call in calls.items():
        with pytest.raises(Refusal) as refused:
            await call()
        assert (refused.value.code, refused.value.retryable) == (code, False)
    assert (await job.start()).state is State.ACTIVE


async def test_a_key_that_is_no_string_is_refused_by_name(bare):
    with pytest.raises(Refusal, match="key: must be a string, and not int"):
        await bare.client.submit(inspection(), agent="robot", key=5)


async def test_an_absent_nats_or_broker_is_unavailable(bare):
    with pytest.raises(Refusal, match="cannot reach NATS"):
        await Client(f"127.0.0.1:{free_port()}").__aenter__()
    async with Client(bare.nats.url, timeout_s=0.5) as client:
        with pytest.raises(Refusal) as refused:
            await client.submit(inspection(), agent="robot", key="job")
    assert (refused.value.code, refused.value.retryable) == (Code.UNAVAILABLE, True)


async def test_a_call_waits_for_a_broker_and_for_its_first_envelope(bare):
    submitting = asyncio.create_task(submit(bare))
    await bare.start_broker()
    await bare.event("robot.job", "rejected")
    await bare.start_adapter()
    assert (await submitting).commitment.state is State.COMMITTED


async def test_a_call_whose_verdict_is_lost_takes_effect_once(stack, monkeypatch):
    job = await submit(stack)
    await job.start()
    reply, lost = stack.broker.bus.reply, []

    async def lose_the_first(inbox, body):
        lost.append(body) if not lost else await reply(inbox, body)

    monkeypatch.setattr(stack.broker.bus, "reply", lose_the_first)
    monkeypatch.setattr("capbroker.caller._ATTEMPT_S", 0.5)
    assert (await job.phase("inspect")).phase == "inspect"
    assert lost
    assert [event.type for event in await stack.client.history("robot.job")].count("phase") == 1


async def test_applied_waits_for_the_networks_answer_to_this_phase(bare):
    await bare.start_broker()
    network = await ThirdParty(bare).start()
    job = await submit(bare)
    await job.start()
    await job.applied()
    network.answers = False
    await job.phase("inspect")
    applied = asyncio.create_task(job.applied())
    await eventually(lambda: sum(command["phase"] == "inspect" for command in network.commands) > 1)
    assert not applied.done()
    await network.answer(network.commands[-1])
    assert (await applied).enforcement.profile == "video-4k"


async def test_waiting_on_a_commitment_that_ends_raises(stack):
    job = await submit(stack)
    applied = asyncio.create_task(job.applied())
    await stack.client.send("robot.job", "abort", {"reason": "emergency stop"})
    with pytest.raises(Refusal, match="emergency stop") as refused:
        await applied
    assert refused.value.code is Code.ALREADY_ENDED


async def test_events_come_once_and_in_order_across_a_reconnect(stack):
    job = await submit(stack)
    seen = []

    async def follow():
        async for event in job.events():
            seen.append(event)

    following = asyncio.create_task(follow())
    await job.start()
    await eventually(lambda: len(seen) >= 4)
    async with Client(stack.nats.url) as other:
        # The follower is kept off the bus while the workflow goes on without it.
        connection = stack.client._caller.connection
        connection._transport._io_writer.transport.pause_reading()
        same = await other.attach("robot.job")
        await same.phase("inspect")
        await same.applied()
        await other.send("robot.job", "start")
        await connection.force_reconnect()
        await same.done()
    await following
    assert seen == (await stack.client.history("robot.job"))[: len(seen)]
    assert seen[-1].type == "done"
    assert [event async for event in job.events(after=job.commitment.revision)] == []


async def test_a_block_aborts_what_it_leaves_unfinished(stack):
    with pytest.raises(ZeroDivisionError):
        async with await submit(stack) as job:
            await job.start() and 1 / 0
    assert (job.commitment.state, job.commitment.reason) == ("aborted", "the controller stopped on ZeroDivisionError")

    async with await stack.client.submit(inspection(), agent="robot", key="finished") as job:
        await job.start()
        await job.done()
    assert (await job.get()).state is State.RELEASED


async def test_a_cancelled_block_leaves_its_abort_for_a_broker_that_is_away(stack, monkeypatch):
    monkeypatch.setattr("capbroker.workflow._ABORT_S", 0.2)
    job, entered = await submit(stack), asyncio.Event()

    async def controller():
        async with job:
            entered.set()
            await asyncio.Future()

    running = asyncio.create_task(controller())
    await entered.wait()
    await stack.stop_broker()
    running.cancel()
    await asyncio.wait([running])
    await stack.start_broker()
    assert (running.cancelled(), (await job.get()).state) == (True, State.ABORTED)


async def test_a_cancelled_task_can_wait_through_silence_in_its_clean_up(stack, monkeypatch):
    monkeypatch.setattr("capbroker.workflow._SILENCE_S", 0.01)
    job, missed, readings = await submit(stack), Workflow._missed, []

    async def counted(*arguments):
        readings.append(await missed(*arguments))
        return readings[-1]

    async def controller():
        asyncio.current_task().cancel()
        with suppress(asyncio.CancelledError):
            await asyncio.Future()
        return await job.until(lambda commitment: commitment.state.ended)

    monkeypatch.setattr(Workflow, "_missed", counted)
    waiting = asyncio.create_task(controller())
    await eventually(lambda: len(readings) > 1 or waiting.done())
    await stack.client.send("robot.job", "abort")
    await asyncio.wait([waiting])
    assert not waiting.cancelled()
    assert waiting.result().state is State.ABORTED
