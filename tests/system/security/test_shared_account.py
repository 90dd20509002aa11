"""On a NATS with one account for all, any party can have the server's own answer sent to any of our subjects."""

import pytest

from capbroker import State
from tests.support.samples import filming
from tests.support.waiting import eventually

TARGETS = [
    *(f"qos.{door}.other.job.{verb}" for door in ("cmd", "api") for verb in ("done", "abort", "phase", "adapt")),
    *(f"qos.net.other.job.default.{kind}" for kind in ("result", "cap_change")),
    *("qos.evt.other.job.done", "qos.policy.other.job.default", "qos.envelope.default", "qos.na.default.capacity"),
    *("qos.broker.outcomes.1", "qos.broker.sync.0", "qos.na.default.owner"),
]


@pytest.mark.both_engines
async def test_no_reader_takes_an_acknowledgement_for_a_message(stack):
    workflow = await stack.client.submit(filming(), agent="other", key="job")
    await workflow.start()
    before = await workflow.applied()
    steered = await stack.listen("qos.>")

    async with stack.client.watch("other") as events:
        for target in TARGETS:
            await stack.raw.publish("qos.cmd.robot.job.start", reply=target)
        await eventually(lambda: {each["subject"] for each in steered if "seq" in each} >= set(TARGETS))
        assert (await stack.client.sync()).drift == 0
        await stack.stop_broker()
        await stack.start_broker()

        assert (await stack.client.attach("other.job")).commitment == before
        assert (await stack.client.envelope()).segments[-1].profiles["video-4k"].available == 3
        assert stack.flows == {"other.job": "video-4k"}
        assert (await workflow.done()).state is State.RELEASED
        while (event := await anext(events)).type == "rejected":
            assert event.detail.error.code == "invalid_request"
        assert (event.type, event.commitment.revision) == ("done", before.revision + 1)


async def test_our_services_send_no_answer_to_a_subject_of_ours(stack):
    overheard = await stack.listen("qos.evt.>")
    asked = ("qos.api.robot.list", "qos.query.envelope.default", "qos.na.default.reservations", "$SRV.INFO")
    for subject in asked:
        await stack.raw.publish(subject, reply="qos.evt.other.job.done")
        await stack.ask(subject)
    await stack.raw.flush()
    assert overheard == []
