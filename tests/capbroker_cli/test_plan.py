"""`capbroker plan`, on the example."""

import json
from datetime import UTC, datetime

from capbroker import Trajectory
from tests.capbroker_cli.checks import assert_one_line
from tests.support.processes import capbroker
from tests.support.samples import ROOT, envelope
from tests.support.waiting import eventually

EXAMPLE = ROOT / "examples/plan.json"


async def drop(client, uplink_mbps, **timing):
    before = await client.envelope()
    await client.set_capacity({"uplink_mbps": uplink_mbps}, **timing)

    async def is_published():
        return any(s.scarce and s.scarce != before.segments[0].scarce for s in (await client.envelope()).segments)

    await eventually(is_published)


async def test_the_plan_waits_out_a_drop_and_is_admitted(stack, cli, cli_json):
    await drop(stack.client, 12, duration_s=300)
    drop_ends = (await stack.client.envelope()).segments[0].end
    result = await cli("plan", EXAMPLE)
    assert "video-4k" in result.stderr
    verdict = await cli_json("submit", "-", "--agent", "robot-7", "--key", "job-42", stdin=result.stdout.encode())
    inspect = verdict["commitment"]["schedule"][1]
    assert (verdict["commitment"]["state"], inspect["profile"]) == ("committed", "video-4k")
    assert (datetime.fromisoformat(inspect["start"]) - drop_ends).total_seconds() == 5


async def test_it_steps_down_and_then_names_what_is_short(stack, cli, cli_json):
    await drop(stack.client, 12)
    assert (await cli_json("plan", EXAMPLE))["phases"][1]["profile"] == "video-hd"
    await drop(stack.client, 2)
    assert_one_line(await cli("plan", EXAMPLE), "not_supportable", "'inspect'", "lacks uplink_mbps")
    obstacle = (await cli_json("plan", EXAMPLE))["obstacle"]
    assert (obstacle["phase"], obstacle["resource"]) == ("inspect", "uplink_mbps")
    assert datetime.fromisoformat(obstacle["at"]) > datetime.now(UTC)


async def test_it_plans_on_a_saved_envelope_with_no_broker(tmp_path):
    saved = tmp_path / "envelope.json"
    saved.write_text(json.dumps(envelope(["telemetry", "video-sd"])))
    result = await capbroker("plan", EXAMPLE, "--envelope", saved)
    assert Trajectory.model_validate_json(result.stdout).phases[1].duration_s == 600
    assert "video-sd, not video-4k" in result.stderr


async def test_an_elastic_plan_shows_its_promise_and_is_admitted_on_it(stack, cli, cli_json):
    await drop(stack.client, 5)
    result = await cli("plan", "-", stdin=json.dumps(json.loads(EXAMPLE.read_text()) | {"elastic": True}).encode())
    assert "video-sd, up to video-4k" in result.stderr
    verdict = await cli_json("submit", "-", "--agent", "robot", "--key", "job", stdin=result.stdout.encode())
    assert verdict["commitment"]["schedule"][1]["profile"] == "video-sd"
    assert verdict["commitment"]["trajectory"]["phases"][1]["profile"] == "video-4k"


async def test_a_demand_that_is_submitted_is_sent_to_the_planner():
    result = await capbroker("submit", EXAMPLE, "--agent", "robot", "--key", "job")
    assert_one_line(result, "finish_within_s", "capbroker plan")
