"""`capbroker simulate`. The built-in scenario is run in test_compose.py."""

import json
import signal

from capbroker import EventType, State
from capbroker_cli.files.loading import load
from ia_simulator.scenario import Scenario
from ia_simulator.simulation import draw
from tests.capbroker_cli.checks import assert_one_line
from tests.support.processes import Process
from tests.support.samples import ROOT, filming
from tests.support.waiting import eventually


def scenario(directory, duration_s, **changes):
    """Agents that film on video-4k: the odd ones with `ask`, the even ones with `auto`."""
    phases = filming(duration_s)["phases"]
    workflows = [{"workflow_id": each, "recovery": each, "phases": phases} for each in ("ask", "auto")]
    path = directory / "scenario.json"
    path.write_text(json.dumps({"agents": 2, "arrival_window_s": 0, "workflows": workflows} | changes))
    return path


async def running(client):
    return [each.enforcement.profile async for each in client.commitments(state=State.ACTIVE)]


async def test_agents_follow_the_capacity_down_and_up_and_abort_when_interrupted(stack, tmp_path):
    simulator = await Process(tmp_path, "simulate", scenario(tmp_path, 600), "--nats", stack.nats.url).spawn()
    try:
        for uplink_mbps, profile in (100, "video-4k"), (20, "video-hd"), (8, "video-sd"), (100, "video-4k"):
            await stack.client.set_capacity({"uplink_mbps": uplink_mbps})

            async def both_follow(profile=profile):
                return await running(stack.client) == [profile] * 2

            await eventually(both_follow)
        assert await simulator.stop(signal.SIGINT) == 130
    finally:
        await simulator.kill()
    assert "goes on with film on video-sd" in simulator.log
    assert [each.state async for each in stack.client.commitments()] == [State.ABORTED] * 2


async def test_it_runs_twice_and_leaves_the_network_as_it_was(stack, cli_json, tmp_path):
    path = scenario(tmp_path, 0.2, drops=[{"at_s": 0, "duration_s": 0.5, "capacity": {"uplink_mbps": 95}}])
    for _ in range(2):
        summary = await cli_json("simulate", path, "--agents", 3)
        assert (summary["agents"], summary["completed"]) == (3, 3)
        assert len({outcome["device"] for outcome in summary["outcomes"]}) == 3
        assert await stack.reservations() == []
        history = await stack.client.history(summary["outcomes"][0]["commitment_id"])
        assert EventType.DONE in [event.type for event in history]
    assert len([each async for each in stack.client.commitments()]) == 6
    assert (await stack.client.envelope()).segments[-1].profiles["telemetry"].available == 200


async def test_agents_plan_around_one_another(stack, cli_json, tmp_path):
    """There is room for one on video-4k. Both plan on it, and the one who is refused plans again, for later."""
    await stack.client.set_capacity({"uplink_mbps": 30})
    workflow = {"workflow_id": "film", "phases": filming(2)["phases"], "start_within_s": 60, "margin_s": 2}
    assert (await cli_json("simulate", scenario(tmp_path, 0, workflows=[workflow])))["completed"] == 2
    done = [each.schedule[0] async for each in stack.client.commitments(state=State.RELEASED)]
    assert [slot.profile for slot in done] == ["video-4k"] * 2


async def test_a_refusal_is_an_outcome_with_its_reason(stack, cli, tmp_path):
    await stack.client.set_capacity({"uplink_mbps": 1})
    await eventually(lambda: lacks_4k(stack.client))
    result = await cli("simulate", scenario(tmp_path, 1))
    assert result.returncode == 0
    assert "refused 2, such as: not_supportable" in " ".join(result.stdout.split())


async def lacks_4k(client):
    return "video-4k" not in (await client.envelope()).segments[-1].profiles


async def test_a_drop_of_an_unknown_resource_ends_the_run(cli, tmp_path):
    path = scenario(tmp_path, 1, arrival_window_s=3600, drops=[{"at_s": 0, "duration_s": 1, "capacity": {"uplink": 1}}])
    assert_one_line(await cli("simulate", path), "'uplink'", "uplink_mbps")


def test_the_seed_decides_arrivals_and_paces():
    example = load(Scenario, str(ROOT / "examples/scenario.json"))
    assert draw(example) == draw(example) != draw(example.model_copy(update={"seed": example.seed + 1}))
