"""Writes the fixtures of the current store format: `python -m tests.system.stores.write_fixture`.

Run it once when a format is released, and never again for that format. The real services write the SQLite stores.
The PostgreSQL dump is of the same two, after `capbroker move`.
"""

import asyncio
import json
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from capbroker import Client
from capbroker.nats.connection import connect
from capbroker_cli.hosting.nats_server import NatsServer
from capbroker_cli.stores.moving import move_stores
from evaluation.rig.postgres_server import PostgresServer
from evaluation.rig.processes import Process
from tests.support.samples import iso
from tests.support.waiting import eventually

FORMATS = Path(__file__).parent / "formats"
# Long deadlines, so that a slow test finds each commitment as it was left.
SETTINGS = """
[broker]
admission_timeout_s = 3600
recovery_timeout_s = 3600
grace_s = 3600
[domains.default]
capacity = { uplink_mbps = 1000, downlink_mbps = 1000 }
sim = { latency = "none" }
[domains.yard]
capacity = { uplink_mbps = 100, downlink_mbps = 1000 }
sim = { latency = "none" }
"""


def trajectory(recovery="auto", priority=9, **terms):
    film = {"name": "film", "profile": "video-4k", "duration_s": 7200, "fallbacks": [{"profile": "telemetry"}]}
    return {
        "workflow_id": "weld-inspection",
        "device": {"ipv4": "10.45.0.7"},
        "phases": [film, {"name": "report", "profile": "telemetry", "duration_s": 600}],
        "recovery": recovery,
        "priority": priority,
    } | terms


def only(profile, *fallbacks):
    lower = [{"profile": each} for each in fallbacks]
    return [{"name": "film", "profile": profile, "duration_s": 7200, "fallbacks": lower}]


class _Play:
    def __init__(self, client, connection):
        self.client = client
        self.connection = connection
        self.jetstream = connection.jetstream()
        self.requests = []

    async def ask(self, key, verb, body=None):
        request = {"commitment_id": f"robot.{key}", "verb": verb, "body": body, "request_id": f"{key}-{verb}"}
        verdict = await self.client.send(**request)
        revision = verdict.commitment.revision if verdict.commitment else None
        self.requests.append({"request": request, "ok": verdict.ok, "revision": revision})

    async def run(self, key, *verbs, **terms):
        await self.ask(key, "submit", trajectory(**terms))
        for verb in verbs:
            await self.ask(key, verb, {"phase": "report"} if verb == "phase" else None)
            await self.until(key, lambda found: found.enforcement.status != "pending")

    async def until(self, key, condition):
        async def holds():
            found = (await self.client.send(f"robot.{key}", "get")).commitment
            return found and condition(found)

        await eventually(holds)

    async def has_policy(self, key):
        return (await self.jetstream.stream_info("QOS_POLICY", f"qos.policy.robot.{key}.*")).state.subjects

    async def block(self, stream):
        """The stream refuses every message, so they stay in their outbox."""
        config = (await self.jetstream.stream_info(stream)).config
        await self.jetstream.update_stream(replace(config, max_msg_size=1))

    async def seen(self):
        return {
            each.commitment_id: {
                "commitment": each.model_dump(mode="json"),
                "history": [f"{event.at.isoformat()} {event.type}" for event in history],
            }
            async for each in self.client.commitments()
            if (history := await self.client.history(each.commitment_id))
        }


async def _play_the_terms(play):
    """In a domain of their own, so that the first one stays the same in every format."""
    terms = {"domain": "yard", "priority": 0}
    await play.run("paused", "start", "pause", phases=only("video-sd"), **terms)
    await play.run("heartbeat", "start", phases=only("video-sd"), heartbeat_s=3600, **terms)
    await play.run("elastic", "start", phases=only("video-4k", "video-hd", "telemetry"), elastic=True, **terms)
    await play.run("waiting", "start", phases=only("video-4k"), recovery_timeout_s=7200, **terms)
    outage = {"uplink_mbps": 0, "start_at": iso(time.time() + 5000), "duration_s": 600, "source": "works"}
    for change in {"uplink_mbps": 20, "source": "radio"}, outage:
        assert json.loads(
            (await play.connection.request("qos.na.yard.capacity", json.dumps(change).encode(), 10)).data
        )["ok"]
    await play.until("waiting", lambda found: (found.state, found.enforcement.profile) == ("recovering", None))
    await play.until("elastic", lambda found: (found.state, found.enforcement.profile) == ("active", "video-hd"))
    await play.until("paused", lambda found: found.at_risk)
    queued = trajectory(phases=[only("video-4k")[0] | {"duration_s": 600}], start_within_s=3600, **terms)
    await play.jetstream.publish("qos.cmd.robot.queued.submit", json.dumps(queued).encode())
    await play.until("queued", lambda found: found.revision > 1)


async def _play(play, broker, adapter, directory):
    await _play_the_terms(play)
    await play.run("released", "start", "phase", "done")
    await play.run("aborted", "abort")
    await play.run("committed")
    await play.run("active", "start", "phase")
    await play.run("unsent")
    await play.run("recovering", "start", recovery="ask", priority=1)
    await play.run("adapted", "start", priority=1)
    await play.ask("stray", "done")
    await play.client.set_capacity({"uplink_mbps": 70})  # Too little for the last two, once the others start.
    await play.until("recovering", lambda found: found.state == "recovering")
    await play.run("refused")
    await play.until("refused", lambda found: found.enforcement.status == "released")
    await eventually(lambda: not _unsent(directory / "broker.db"))

    await play.block("QOS_EVENTS")
    await play.ask("unsent", "start")
    await play.until("unsent", lambda found: found.enforcement.status == "applied")
    await play.until("adapted", lambda found: (found.state, found.enforcement.profile) == ("active", "telemetry"))
    await eventually(lambda: not _unsent(directory / "adapter.db"))
    adapter.process.send_signal(signal.SIGSTOP)
    later = trajectory() | {"start_at": iso(time.time() + 10_000)}
    await play.jetstream.publish("qos.cmd.robot.pending.submit", json.dumps(later).encode())
    await play.until("pending", lambda found: found.state == "pending")
    await eventually(lambda: play.has_policy("pending"))
    seen = await play.seen()
    await broker.kill()
    await play.block("QOS_LOG")
    adapter.process.send_signal(signal.SIGCONT)
    await eventually(lambda: _unsent(directory / "adapter.db"))
    await adapter.kill()
    return {"written_at": time.time(), "commitments": seen, "requests": play.requests}


def _unsent(store):
    with closing(sqlite3.connect(store)) as connection:
        return connection.execute("SELECT count(*) FROM outbox").fetchone()[0]


def _dump(store):
    with closing(sqlite3.connect(store)) as connection:
        marks = {
            name: connection.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")
        }
        lines = [*(f"PRAGMA {name} = {value};" for name, value in marks.items()), *connection.iterdump()]
    return marks["user_version"], "\n".join(lines) + "\n"


async def _dump_in_postgres(directory):
    async with PostgresServer() as postgres:
        await move_stores(directory, postgres.url())
        dump = subprocess.check_output(
            [postgres.binaries / "pg_dump", "--inserts", "--no-owner", postgres.url()], text=True
        )
    return "".join(f"{line}\n" for line in dump.split("\n") if line and not line.startswith(("--", "\\")))


async def main(directory):
    (directory / "settings.toml").write_text(SETTINGS)
    async with NatsServer(directory / "nats") as nats:
        options = "--nats", nats.url, "--config", "settings.toml"
        async with (
            Process(directory, "adapter", "--store", "adapter.db", *options) as adapter,
            Process(directory, "broker", "--store", "broker.db", *options) as broker,
            Client(nats.url) as client,
        ):
            connection = await connect(nats.url, "fixture")
            seen = await _play(_Play(client, connection), broker, adapter, directory)
            await connection.close()
    dumps = {name: _dump(directory / f"{name}.db") for name in ("broker", "adapter")}
    folder = FORMATS / "-".join(f"{name}{version}" for name, (version, _) in dumps.items())
    if folder.exists():
        sys.exit(f"{folder} exists. If its format was never released, remove it first.")
    folder.mkdir(parents=True)
    for name, (_, sql) in dumps.items():
        (folder / f"{name}.sql").write_text(sql)
    (folder / "postgres.sql").write_text(await _dump_in_postgres(directory))
    (folder / "seen.json").write_text(json.dumps(seen) + "\n")
    print(f"Wrote {folder}")


if __name__ == "__main__":
    with TemporaryDirectory() as temporary:
        asyncio.run(main(Path(temporary)))
