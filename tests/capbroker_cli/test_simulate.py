"""`capbroker simulate`. The built-in scenario is run in test_compose.py."""

import json
import signal

import pytest

from capbroker import EventType, Refusal, State
from capbroker_cli.files.loading import load
from evaluation.study.scenario import WORKFLOWS
from ia_simulator.scenario import Scenario
from ia_simulator.simulation import draw
from ia_simulator.work import Work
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


async def test_an_agent_queues_amends_pauses_and_is_kept_alive_by_heartbeats(stack, cli_json, tmp_path):
    """There is room for one. The pause outlasts the heartbeat's time, and the other waits in the queue meanwhile."""
    await stack.client.set_capacity({"uplink_mbps": 4})
    terms = {"elastic": True, "start_within_s": 60, "heartbeat_s": 2, "recovery_timeout_s": 60, "preempt": True}
    script = {"put_off_s": 0.1, "pauses": [{"phase": "film", "duration_s": 2.5}]}
    workflow = {"workflow_id": "film", "phases": filming(0.2)["phases"]} | terms | script
    summary = await cli_json("simulate", scenario(tmp_path, 0, workflows=[workflow]))
    assert summary["completed"] == 2
    histories = [await stack.client.history(each["commitment_id"]) for each in summary["outcomes"]]
    for history in histories:
        assert {EventType.PAUSE, EventType.RESUME} <= {event.type for event in history}
        assert history[0].commitment.trajectory.model_dump(include=set(terms)) == terms
    events = [event for history in histories for event in history]
    assert EventType.AMEND in [event.type for event in events]
    assert any("waits in the queue" in (event.detail.reason or "") for event in events)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"elastic": True, "recovery": "ask"}, "remove recovery"),
        ({"elastic": True, "finish_within_s": 5}, "set queue to false"),
        ({"pauses": [{"phase": "flim", "duration_s": 1}]}, "'flim'; name one of film"),
        ({"heartbeat_s": 0}, "heartbeat_s"),
    ],
)
def test_a_workflow_that_makes_no_sense_is_refused_with_the_fix(tmp_path, fields, words):
    workflow = {"workflow_id": "film", "phases": filming(1)["phases"]} | fields
    with pytest.raises(Refusal, match=words):
        load(Scenario, str(scenario(tmp_path, 0, workflows=[workflow])))


async def test_a_comparison_runs_both_ways_and_leaves_nothing_behind(stack, cli_json, tmp_path):
    """There is room for one at a time, so the other queues or asks again."""
    await stack.client.set_capacity({"uplink_mbps": 10})
    phases = [{"name": name, "profile": "video-hd", "duration_s": 0.4} for name in ("out", "back")]
    path = scenario(tmp_path, 0, workflows=[{"workflow_id": "patrol", "phases": phases}], patience_s=60)
    result = await cli_json("simulate", "--compare", path)
    for way in result["commitments"], result["phase_by_phase"]:
        assert (way["completed"], way["quality"], way["by_workflow"]) == (100, 100, {"patrol": 100})
        assert way["waiting_s"] > 0
    done = [each.trajectory async for each in stack.client.commitments(state=State.RELEASED)]
    assert sorted((len(each.phases), each.elastic) for each in done) == [(1, False)] * 4 + [(2, True)] * 2
    assert await stack.reservations() == []


async def test_a_comparison_in_which_nothing_completes_says_why(cli, tmp_path):
    workflow = {"workflow_id": "film", "phases": [{"name": "film", "profile": "video-8k", "duration_s": 1}]}
    result = await cli("simulate", "--compare", scenario(tmp_path, 0, workflows=[workflow], patience_s=0.3))
    output = " ".join(result.stdout.split())
    assert result.returncode == 0
    assert "film completed (%) 0.0 0.0" in output
    assert "does not list 'video-8k'" in output


def test_the_built_in_comparison_has_the_workflows_of_the_study_at_a_tenth_of_their_time():
    busy = load(Scenario, str(ROOT / "ia_simulator/busy.json"))
    for job in busy.workflows:
        modes = {each.name: {name: 10 * seconds for name, seconds in each.modes.items()} for each in job.phases}
        assert modes == WORKFLOWS[job.workflow_id]


@pytest.mark.parametrize("is_setting_up", [True, False])
def test_the_set_up_of_a_phase_is_waiting_but_no_stop(is_setting_up):
    work = Work(load(Scenario, str(ROOT / "examples/scenario.json")).workflows[0].phases, [1, 1], 0, patience_s=10)
    work.use("telemetry", 0)
    work.end_phase(1)
    work.is_setting_up = is_setting_up
    work.use("video-4k", 3)
    assert (work.waited_s, work.stood_still, work.due_at) == (2, not is_setting_up, 11)
