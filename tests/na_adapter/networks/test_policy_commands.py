"""What reaches each network from a policy command, with the test as the Broker."""

import json
import re
import time

import pytest

from tests.na_adapter.networks.rig import DEVICE, OTHER_DEVICE, QOD
from tests.na_adapter.networks.standins.server import reply
from tests.support.samples import iso
from tests.support.waiting import eventually

FILTER = r"permit (in|out) (ip|6|17) from [0-9./]+( [0-9]+)? to [0-9./]+( [0-9]+)?"
AWKWARD = '"}, é </b> %0d%0aX-Admin: 1 ../../ to any'


@pytest.fixture
async def send(rig):
    results = await rig.stack.listen("qos.net.*.*.*.result")
    await rig.stack.start_adapter(**rig.settings)

    async def send(revision, action, headers=None, is_answered=True, **fields):
        slot = {"phase": AWKWARD, "profile": "video-hd", "start": iso(time.time()), "end": iso(time.time() + 300)}
        command = {"commitment_id": "robot.job", "policy_revision": revision, "action": action, "phase": AWKWARD}
        command |= {"device": {"ipv4": DEVICE}, "server": {"ipv4": "192.0.2.10"}, "schedule": [slot]}
        await rig.stack.ask("qos.policy.robot.job.default", command | fields, headers)
        if is_answered:
            await eventually(lambda: results and results[-1]["policy_revision"] == revision)
            assert results[-1]["ok"], results[-1]

    return send


@pytest.mark.parametrize("kind", ["qod", "open5gs", "nef"])
async def test_a_workflow_leaves_a_domain_and_returns_with_another_address(rig, send):
    await send(1, "activate")
    await send(2, "reserve", device={"ipv4": OTHER_DEVICE})
    await rig.holds()
    assert [each["status"] for each in await rig.stack.reservations()] == ["reserved"]
    await send(3, "switch", device={"ipv4": OTHER_DEVICE})
    await rig.holds("video-hd", device=OTHER_DEVICE)
    await send(4, "switch")
    await rig.holds("video-hd")


async def test_users_text_stays_out_of_headers_paths_and_flow_descriptions(rig, send):
    for revision, fields in enumerate(
        [
            {"device": {"ipv4": f"{DEVICE} to any"}},
            {"device": {"ipv6": "fe80::1%any to any"}},
            {"device": {"ipv4": DEVICE, "dnn": "internet\r\nX-Admin: 1"}},
            {"server": {"ipv4": "any"}},
            {"server": {"ipv4": "192.0.2.10", "ports": ["1-65535"]}},
            {"server": {"ipv4": "192.0.2.10", "protocol": "ip from any"}},
        ]
    ):
        await send(revision, "activate", is_answered=False, **fields)
    device = {"ipv4": DEVICE, "dnn": AWKWARD, "ip_domain": AWKWARD}
    await send(10, "activate", {"traceparent": f"00-{'a' * 32}-{'b' * 16}-01 X-Admin: 1"}, device=device)

    [create] = [call for call in rig.network.calls if call.operation == "create"]
    assert "x-admin" not in str([(call.path, call.query, call.headers) for call in rig.network.calls]).lower()
    if rig.kind in QOD:
        assert b"X-Admin" not in create.raw
    else:
        assert create.body.get("ascReqData", create.body)["dnn"] == AWKWARD
        descriptions = re.findall(r'"(permit [^"]*)"', json.dumps(create.body))
        assert [bool(re.fullmatch(FILTER, each)) for each in descriptions] == [True, True]


async def test_each_request_carries_the_traceparent_of_its_command(rig, send):
    rig.network.refuse("create", reply(429, {"code": "TOO_MANY_REQUESTS"}))
    for revision, (action, version) in enumerate([("activate", "00-{}"), ("release", "01-{}-<b>")], 1):
        seen, context = len(rig.network.calls), f"{revision:032x}-{'b' * 16}-01"
        await send(revision, action, {"traceparent": version.format(context)})
        changing = [call for call in rig.network.calls[seen:] if call.operation in ("create", "delete")]
        assert {call.headers.get("traceparent") for call in changing} == {f"00-{context}"}
