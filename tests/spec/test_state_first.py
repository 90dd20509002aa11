"""A person who reads a commitment's JSON finds its state before the long trajectory."""

import json

from capbroker import Commitment
from tests.spec.test_spec import SCHEMAS
from tests.support.samples import inspection


async def test_a_commitment_begins_with_its_state(stack):
    sent = [(await stack.ask("qos.api.robot.job.submit", inspection()))["commitment"]]
    sent.append((await stack.event("robot.job", "commit_ack"))["commitment"])
    sent.append((await stack.ask("qos.api.robot.job.get"))["commitment"])
    sent.append((await stack.ask("qos.api.robot.job.history"))["events"][0]["commitment"])
    sent += (await stack.ask("qos.api.robot.list"))["commitments"]
    modelled = json.loads(Commitment.model_validate(sent[0]).encode())
    assert [next(iter(each)) for each in (*sent, modelled, SCHEMAS["Commitment"]["properties"])] == ["state"] * 7
