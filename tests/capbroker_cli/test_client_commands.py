"""The client commands, as real processes against a real stack."""

import asyncio
import json
import os
import signal
from subprocess import PIPE

from capbroker import State
from tests.capbroker_cli.checks import assert_one_line
from tests.support.jobs import started
from tests.support.processes import CAPBROKER, Process, capbroker, environment
from tests.support.samples import ROOT, filming, inspection
from tests.support.waiting import eventually, free_port


async def test_a_whole_workflow_with_a_capacity_drop(stack, cli, cli_json):
    submitted = await cli("submit", ROOT / "examples/inspection.json", "--agent", "robot", "--key", "job")
    assert "committed" in submitted.stdout
    assert ["inspect", "video-4k"] in [line.split()[:2] for line in submitted.stdout.splitlines()]
    from_windows = json.dumps(inspection()).encode("utf-16")
    assert (await cli_json("submit", "-", "--agent", "robot", "--key", "job", stdin=from_windows))["duplicate"]

    job = await stack.client.attach("robot.job")
    await cli_json("start", "robot.job")
    assert (await cli_json("phase", "robot.job", "inspect"))["commitment"]["phase"] == "inspect"
    await cli_json("capacity", "uplink_mbps=12", "--duration", 3600)
    await job.until(lambda commitment: commitment.state is State.RECOVERING)
    await cli_json("adapt", "robot.job", "inspect=video-hd")
    assert stack.flows == {"robot.job": "video-hd"}
    assert (await cli_json("done", "robot.job"))["commitment"]["state"] == "released"

    history, envelope = await asyncio.gather(cli("history", "robot.job"), cli("envelope"))
    assert "inspect can use video-hd or video-sd" in history.stdout
    during, *_, after = (line for line in envelope.stdout.splitlines() if "telemetry" in line)
    assert ("video-4k" in during, "video-4k: 3" in after) == (False, True)


async def test_adapt_takes_new_phases_from_a_file(stack, cli_json, tmp_path):
    await started(stack.client, filming())
    (tmp_path / "new.json").write_text('[{"name": "wait", "profile": "telemetry", "duration_s": 60}]')
    await cli_json("adapt", "robot.job", "--phases", tmp_path / "new.json")
    assert stack.flows == {"robot.job": "telemetry"}


async def test_refusals_and_local_errors_have_one_shape(cli, cli_json):
    unknown, twice, no_number, no_file, for_people = await asyncio.gather(
        cli_json("get", "robot.nothing"),
        cli_json("adapt", "robot.job", "film=a", "film=b"),
        cli_json("capacity", "uplink_mbps=1,5"),
        cli_json("submit", "missing.json", "--agent", "robot", "--key", "job"),
        cli("start", "robot"),
    )
    assert unknown["error"]["code"] == "unknown_commitment"
    for verdict, word in (twice, "twice"), (no_number, "'1,5'"), (no_file, "missing.json"):
        assert (verdict["error"]["code"], verdict["commitment"]) == ("invalid_request", None)
        assert word in verdict["error"]["message"]
    assert_one_line(for_people, "invalid_request", "<agent>.<key>")


async def test_list_has_every_page(stack, cli, cli_json):
    small = inspection(phases=[{"name": "idle", "profile": "telemetry", "duration_s": 600}])
    await asyncio.gather(*(stack.client.submit(small, agent=f"robot-{n}", key="job") for n in range(120)))
    everyone, one, report = await asyncio.gather(cli_json("list"), cli("list", "--agent", "robot-7"), cli("sync"))
    assert (len(everyone["commitments"]), everyone["next"]) == (120, None)
    assert [line.split()[0] for line in one.stdout.splitlines()] == ["Commitment", "robot-7.job"]
    assert "checked: 120" in report.stdout


async def test_text_from_users_is_neither_markup_nor_an_escape(stack, cli):
    await started(stack.client, filming())
    result = await cli("abort", "robot.job", "--reason", "[/red] :fire: \x1b[2J\x9b", env={"TTY_COMPATIBLE": "1"})
    assert r"[/red] :fire: \x1b[2J\x9b" in result.stdout
    assert "\x1b[2J" not in result.stdout


async def test_watch_prints_a_line_for_each_event(stack, tmp_path):
    env = {"NATS_URL": stack.nats.url}
    people = await Process(tmp_path, "watch", "robot", name="people", env=env).spawn()
    scripts = await Process(tmp_path, "watch", "--json", name="scripts", env=env).spawn()
    try:
        await eventually(lambda: "watching" in people.log and "watching" in scripts.log)
        await started(stack.client, filming())
        types = [event.type for event in await stack.client.history("robot.job")]
        await eventually(lambda: people.output.count("\n") == scripts.output.count("\n") == len(types))
    finally:
        statuses = await asyncio.gather(people.stop(signal.SIGINT), scripts.stop())
    assert statuses == [0, 0]
    assert [line.split()[2] for line in people.output.splitlines()] == types
    assert [json.loads(line)["type"] for line in scripts.output.splitlines()] == types


async def test_a_closed_pipe_is_no_error_message_and_no_refusal(stack):
    async def into_closed_pipe(*arguments):
        reader, writer = os.pipe()
        os.close(reader)
        env = environment({"NATS_URL": stack.nats.url})
        process = await asyncio.create_subprocess_exec(CAPBROKER, *arguments, stdout=writer, stderr=PIPE, env=env)
        os.close(writer)
        return (await process.communicate())[1], process.returncode

    assert await asyncio.gather(into_closed_pipe("envelope"), into_closed_pipe("list", "--json")) == [(b"", 141)] * 2


async def test_a_closed_standard_input_does_no_harm(stack):
    command = "sh", "-c", 'exec "$@" <&-', "sh", CAPBROKER, "list", "--nats", stack.nats.url
    process = await asyncio.create_subprocess_exec(*command, stdout=PIPE, env=environment())
    assert ((await process.communicate())[0], process.returncode) == (b"No commitments.\n", 0)


async def test_a_missing_broker_or_nats_is_reported(bare):
    get, watch, simulate, no_nats = await asyncio.gather(
        capbroker("get", "robot.job", "--nats", bare.nats.url),
        capbroker("watch", "--nats", bare.nats.url),
        capbroker("simulate", "--nats", bare.nats.url),
        capbroker("list", "--nats", f"nats://127.0.0.1:{free_port()}"),
    )
    for result in get, watch, simulate:
        assert_one_line(result, "unavailable", "nothing answers")
    assert_one_line(no_nats, "cannot reach NATS", "capbroker up")
