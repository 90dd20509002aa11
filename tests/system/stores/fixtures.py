"""The stores that each released format wrote, and the checks that all in them is still there and still works."""

import json
import sqlite3
import time
import tomllib
from contextlib import closing

import asyncpg

from capbroker import Commitment
from tests.support.waiting import eventually
from tests.system.stores.write_fixture import FORMATS, SETTINGS, trajectory

NAMES = sorted(folder.name for folder in FORMATS.iterdir())
BROKER = tomllib.loads(SETTINGS)["broker"]
DOMAIN = tomllib.loads(SETTINGS)["domains"]["default"]
YARD = tomllib.loads(SETTINGS)["domains"]["yard"]


def unpack(name, directory, monkeypatch):
    """Makes `broker.db` and `adapter.db`, and goes back to when they were written."""
    for service in ("broker", "adapter"):
        with closing(sqlite3.connect(directory / f"{service}.db")) as store:
            store.executescript((FORMATS / name / f"{service}.sql").read_text())
    return go_back_to(name, monkeypatch)


async def unpack_in_postgres(name, url, monkeypatch):
    connection = await asyncpg.connect(url)
    await connection.execute((FORMATS / name / "postgres.sql").read_text())
    await connection.close()
    return go_back_to(name, monkeypatch)


def go_back_to(name, monkeypatch):
    """Sets the clock, and returns what a client saw then."""
    seen = json.loads((FORMATS / name / "seen.json").read_text())
    now, since_s = time.time, time.time() - seen["written_at"]
    monkeypatch.setattr(time, "time", lambda: now() - since_s)
    return seen


async def check_broker_is_whole(stack, seen):
    """For a Broker that runs alone, so that nothing has moved on."""
    # Before format 3, a recovery showed less. One event at the start brings the rest.
    if is_old := "deadline" not in seen["commitments"]["robot.recovering"]["commitment"]:
        await stack.event("robot.recovering", "enforcement")
    listed = {each.commitment_id: each async for each in stack.client.commitments()}
    assert listed.keys() == seen["commitments"].keys()
    for commitment_id, then in seen["commitments"].items():
        commitment = Commitment.model_validate(then["commitment"])
        found = (await stack.client.send(commitment_id, "get")).commitment
        history = await stack.client.history(commitment_id)
        if is_old and commitment.state == "recovering":
            assert history.pop().type == "enforcement"
            assert found.options == {"film": ["telemetry"]}
            assert found.deadline.timestamp() >= history[-1].at.timestamp() + BROKER["recovery_timeout_s"] - 1
            shown = {name: getattr(found, name) for name in ("options", "deadline", "degraded_since", "at_risk")}
            commitment = commitment.model_copy(update=shown | {"revision": commitment.revision + 1})
        assert listed[commitment_id] == found == commitment
        assert [f"{event.at.isoformat()} {event.type}" for event in history] == then["history"]
    for then in seen["requests"]:
        verdict = await stack.client.send(**then["request"])
        revision = verdict.commitment.revision if verdict.commitment else None
        assert (verdict.duplicate, verdict.ok, revision) == (True, then["ok"], then["revision"])
    await stack.event("robot.unsent", "start")


async def check_work_goes_on(stack):
    """For once the adapter runs too."""
    client = stack.client
    assert stack.flows == {
        "robot.active": "telemetry",
        "robot.adapted": "telemetry",
        "robot.recovering": "video-4k",
        "robot.unsent": "video-4k",
    }
    await stack.event("robot.pending", "commit_ack")
    # The settings have room for it. The stored change of capacity has not.
    assert (await client.send("robot.late", "submit", trajectory())).error.code == "network_refused"

    assert (await client.send("robot.recovering", "adapt", {"choices": {"film": "telemetry"}})).ok
    assert (await client.sync()).drift == 0
    await client.set_capacity({"uplink_mbps": 1000})
    await eventually(lambda: stack.flows["robot.adapted"] == "video-4k")
    for key in ("pending", "committed"):
        assert (await client.send(f"robot.{key}", "start")).ok
    for key in ("pending", "committed", "active", "adapted", "recovering", "unsent"):
        assert (await client.send(f"robot.{key}", "done")).commitment.state == "released"

    async def all_is_released():
        return not await stack.reservations()

    await eventually(all_is_released)
