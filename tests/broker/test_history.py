"""The store keeps each fact once, and still answers with the events and verdicts that were sent."""

import json

import pytest

from tests.support.samples import inspection
from tests.support.waiting import eventually

TABLES = "commitments", "records", "history", "idempotency", "editions", "archive"


def phases(count, duration_s=10.1234567):
    fallbacks = [{"profile": "telemetry", "duration_s": 33.3}]
    return [
        {"name": f"p{each}", "profile": "video-sd", "duration_s": duration_s, "fallbacks": fallbacks}
        for each in range(count)
    ]


async def published(stack):
    await eventually(lambda: stack.heard and stack.heard[-1]["commitment"]["enforcement"]["status"] == "released")
    events = [each for each in stack.heard if each["type"] != "rejected"]
    return [{name: value for name, value in each.items() if name != "subject"} for each in events]


@pytest.mark.both_engines
async def test_each_event_and_verdict_keeps_the_trajectory_of_its_time(stack):
    commands = [
        ("submit", inspection(phases=phases(2))),
        ("amend", {"phases": phases(3)}),
        ("start", {}),
        ("phase", {"phase": "nowhere"}),
        ("adapt", {"phases": phases(4), "choices": {"p1": "telemetry"}}),
        ("pause", {}),
        ("pause", {}),
        ("adapt", {"phases": phases(2)}),
        ("done", {}),
    ]

    async def send_all():
        return [
            await stack.ask(f"qos.api.robot.job.{verb}", body, {"Request-Id": str(number)})
            for number, (verb, body) in enumerate(commands)
        ]

    verdicts = await send_all()
    assert [each["ok"] for each in verdicts] == [verb != "phase" for verb, _ in commands]
    events = await published(stack)
    await stack.stop_broker()
    await stack.start_broker()
    assert (await stack.ask("qos.api.robot.job.history"))["events"] == events
    assert len({json.dumps(each["commitment"]["trajectory"]) for each in events}) == 3
    assert await send_all() == [each | {"duplicate": True} for each in verdicts]

    async def is_empty():
        return not await stack.broker.database.read(" UNION ALL ".join(f"SELECT 1 FROM {each}" for each in TABLES))

    await stack.stop_broker()
    await stack.start_broker(retention_s=0.1)
    await eventually(is_empty)


async def test_an_event_of_a_long_workflow_is_stored_no_larger_than_one_of_a_short(stack):
    job = await stack.client.submit(inspection(phases=phases(256)), agent="robot", key="job")
    await job.start()
    await job.phase("p1")
    await job.done()
    assert (await stack.client.history("robot.job"))[-1].commitment.state == "released"
    sizes = "SELECT length(event) FROM history UNION ALL SELECT length(verdict) FROM idempotency"
    assert max(size for (size,) in await stack.broker.database.read(sizes)) < 200
