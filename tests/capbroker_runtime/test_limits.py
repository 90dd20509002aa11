"""What the Broker turns away, and that it goes on serving what frees the network."""

import asyncio

import pytest

from tests.support.samples import inspection
from tests.support.third_party import ThirdParty
from tests.support.waiting import eventually

OVERLOADED = "overloaded", True


def error_of(verdict):
    return None if verdict["ok"] else (verdict["error"]["code"], verdict["error"]["retryable"])


@pytest.mark.both_engines
async def test_an_agent_has_a_limit_on_its_live_commitments(bare):
    await bare.start_broker(max_live_per_agent=2)
    await ThirdParty(bare).start()

    async def submit(commitment_id):
        return error_of(await bare.ask(f"qos.api.{commitment_id}.submit", inspection(), {"Request-Id": "one"}))

    assert await asyncio.gather(*(submit(f"robot.{key}") for key in "abcd")) == [None, None, OVERLOADED, OVERLOADED]
    assert await submit("robot.a") is None, "a repeat is no further commitment"
    assert await submit("robot-2.a") is None
    await bare.client.send("robot.a", "abort")
    assert [await submit("robot.c"), await submit("robot.d")] == [None, OVERLOADED]


async def test_a_queue_in_the_log_turns_submissions_away_and_nothing_else(stack, monkeypatch):
    monkeypatch.setattr("broker.door.front_door._MAX_QUEUED", 3)
    await stack.client.submit(inspection(), agent="robot", key="job")
    [term] = stack.broker.ownership.terms
    async with term.outbox.writing:  # The Broker decides nothing meanwhile.
        queued = [asyncio.create_task(stack.ask(f"qos.api.robot.{key}.start")) for key in "abcd"]
        await eventually(lambda: stack.broker._callers.are_behind(3, 0.5))
        assert error_of(await stack.ask("qos.api.robot.next.submit", inspection())) == OVERLOADED
        aborted = asyncio.create_task(stack.ask("qos.api.robot.job.abort"))
        assert (await stack.ask("qos.api.robot.job.get"))["ok"]
    assert (await aborted)["ok"]
    await asyncio.gather(*queued)
    assert (await stack.ask("qos.api.robot.next.submit", inspection()))["ok"]


async def test_too_many_who_wait_for_the_network_turn_submissions_away(bare, monkeypatch):
    monkeypatch.setattr("broker.door.front_door._MAX_WAITING_FOR_SUBMIT", 1)
    await bare.start_broker()
    network = await ThirdParty(bare).start()
    network.answers = False
    waiting = [asyncio.create_task(bare.ask(f"qos.api.robot.{key}.submit", inspection())) for key in "ab"]
    await eventually(lambda: len({each["commitment_id"] for each in network.commands}) == 2)
    assert error_of(await bare.ask("qos.api.robot.c.submit", inspection())) == OVERLOADED
    assert (await bare.ask("qos.api.robot.a.abort"))["ok"]
    network.answers = True
    assert [error_of(each) for each in await asyncio.gather(*waiting)] == [("already_ended", False), None]
