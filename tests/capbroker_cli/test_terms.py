"""The commands for a trajectory's optional terms, and what they tell a person."""

import asyncio
import json
import re
import signal
import time
from datetime import datetime

import pytest

from tests.capbroker_cli.checks import assert_one_line
from tests.support.jobs import started
from tests.support.processes import Process, capbroker
from tests.support.samples import filming, inspection, iso
from tests.support.waiting import eventually

SUBMIT = "submit", "-", "--agent", "robot", "--key", "second"
FILM = {"name": "film", "profile": "video-4k", "duration_s": 300, "fallbacks": [{"profile": "video-hd"}]}


def facts(result):
    return dict(re.split(r"  +", line.strip(), maxsplit=1) for line in result.stdout.split("\n\n")[0].splitlines())


async def test_pause_alive_and_resume(stack, cli, cli_json):
    await started(stack.client, filming() | {"heartbeat_s": 600})
    assert "unless it is resumed" in facts(await cli("pause", "robot.job"))["paused"]
    listed, alive = await asyncio.gather(cli("list"), cli_json("alive", "robot.job"))
    assert "active, paused" in listed.stdout
    assert alive["commitment"]["paused_until"]
    resumed = facts(await cli("resume", "robot.job"))
    assert ("paused" in resumed, resumed["valid until"]) == (False, "it goes unheard for 600 s")


async def test_amend_takes_a_start_and_phases_and_shows_warnings(stack, cli):
    job = await stack.client.submit(filming(), agent="robot", key="job")
    start, phases = int(time.time()) + 900, b"- {name: a, profile: video-hd, duration_s: 9, fallbacks: [profile: sd]}"
    amended, nothing, no_time = await asyncio.gather(
        cli("amend", "robot.job", "--start-at", iso(start), "--phases", "-", stdin=phases),
        cli("amend", "robot.job"),
        cli("amend", "robot.job", "--start-at", "10:00"),
    )
    assert "never listed the profile 'sd'" in facts(amended)["warning"]
    assert [(slot.phase, slot.start.timestamp()) for slot in (await job.get()).schedule] == [("a", start)]
    assert_one_line(nothing, "--start-at", "--phases")
    assert_one_line(no_time, "start_at", "RFC 3339")


async def test_adapt_takes_choices_together_with_phases(stack, cli_json):
    await started(stack.client, filming())
    phases = json.dumps([FILM | {"name": "again"}]).encode()
    await cli_json("adapt", "robot.job", "again=video-hd", "--phases", "-", stdin=phases)
    assert stack.flows == {"robot.job": "video-hd"}


async def test_get_and_the_events_give_the_options_the_deadline_and_the_risk(stack, cli):
    job = await started(stack.client, inspection(phases=[FILM]))
    await stack.client.set_capacity({"uplink_mbps": 12}, start_at=datetime.fromisoformat(iso(time.time() + 200)))
    warned = await job.until(lambda commitment: commitment.deadline)
    since, deadline = (f"{each.astimezone():%Y-%m-%d %H:%M:%S}" for each in (warned.at_risk.from_, warned.deadline))
    got, history = await asyncio.gather(cli("get", "robot.job"), cli("history", "robot.job"))
    shown = facts(got)
    assert shown["at risk"] == f"film, from {since}: {warned.at_risk.reason}"
    assert (shown["options"], shown["deadline"]) == ("film can use video-hd", f"must recover by {deadline}")
    assert f"film can use video-hd; film is at risk from {since}; must recover by {deadline}" in history.stdout


async def test_a_refusal_says_what_would_fit_and_when(stack, cli, cli_json):
    await stack.client.set_capacity({"uplink_mbps": 12}, duration_s=600)
    trajectory = inspection(phases=[FILM])

    async def is_known():
        return "video-4k" not in (await stack.client.envelope()).segments[0].profiles

    await eventually(is_known)
    refused = await cli(*SUBMIT, stdin=json.dumps(trajectory).encode())
    assert_one_line(refused, "What fits: film can use video-hd", "it fits from")
    later = trajectory | {"start_at": refused.stderr.split()[-1]}
    assert (await cli_json(*SUBMIT, stdin=json.dumps(later).encode()))["ok"]


@pytest.fixture
async def queued(stack, tmp_path):
    """A `submit` that has said that it waits."""
    await stack.client.set_capacity({"uplink_mbps": 30})
    await started(stack.client, filming())
    (tmp_path / "job.json").write_text(json.dumps(inspection(phases=[FILM], start_within_s=120)))
    process = await Process(tmp_path, "submit", tmp_path / "job.json", *SUBMIT[2:], "--nats", stack.nats.url).spawn()
    try:
        await eventually(lambda: "queued for up to 120 s" in process.log)
        yield process
    finally:
        await process.stop()


async def test_submit_waits_out_a_queue_and_a_restart_of_the_broker(stack, cli, queued):
    assert "up to 120 s" in facts(await cli("get", "robot.second"))["queued"]
    await stack.stop_broker()
    await stack.start_broker()
    await stack.client.send("robot.job", "done")
    await eventually(lambda: "committed" in queued.output)


async def test_ctrl_c_leaves_the_queue(stack, queued):
    assert await queued.stop(signal.SIGINT) == 130
    assert (await stack.client.attach("robot.second")).commitment.state == "aborted"


async def test_a_submission_that_may_queue_still_reports_a_missing_broker(bare):
    trajectory = json.dumps(inspection(start_within_s=3600)).encode()
    assert_one_line(await capbroker(*SUBMIT, "--nats", bare.nats.url, stdin=trajectory), "nothing answers")
