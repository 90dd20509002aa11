"""Waits for the system to come to rest by itself, then collects the evidence. It only reads."""

import asyncio
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from msgspec import json
from nats.aio.msg import Msg
from nats.js.api import AckPolicy, ConsumerConfig
from nats.js.errors import ServiceUnavailableError

from capbroker.nats.connection import Connection, connect
from capbroker_cli.hosting.nats_server import NatsServer
from capbroker_runtime.bus import streams
from capbroker_schemas import subjects
from evaluation.chaos.checks import Evidence, disagreements
from evaluation.chaos.load import Load
from evaluation.chaos.set_up import PATIENCE_S, SetUp
from evaluation.experiments.checker import Json
from evaluation.rig.rig import DOMAIN

_QUIET_S = 2
_LIVE = """SELECT commitment_id, (SELECT event FROM history
WHERE created_at = live.created_at AND commitment_id = live.commitment_id
ORDER BY revision DESC LIMIT 1) FROM commitments AS live WHERE ended_at IS NULL"""


async def collect(cluster: SetUp, connection: Connection, load: Load) -> Evidence:
    """If the system never comes to rest, the evidence is taken as it is, and the checks say what is wrong."""
    deadline = time.monotonic() + PATIENCE_S
    wiped = [await _archive(directory) for directory in cluster.wiped]
    while True:
        [(before,)] = await cluster.query("SELECT count(*) FROM history")
        await asyncio.sleep(_QUIET_S)
        cluster.check_alive()
        reservations, is_late = await _reservations(connection), time.monotonic() > deadline
        if is_late or await _at_rest(cluster, reservations):
            lives = [*wiped, await _streams(connection)]
            states = dict(await cluster.query("SELECT commitment_id, state FROM commitments"))
            history = await cluster.query("SELECT commitment_id, event FROM history ORDER BY commitment_id, revision")
            if is_late or len(history) == before:  # Else a deadline or a recovery moved it during the reading.
                break
    histories = defaultdict(list)
    for commitment_id, event in history:
        histories[commitment_id].append(json.decode(event))
    return Evidence(
        load.verdicts,
        load.posted,
        states,
        dict(histories),
        reservations,
        events=[json.decode(each.data) for life in lives for each in life[streams.EVENTS]],
        policies=[json.decode(each.data) for life in lives for each in life[streams.POLICY]],
        logs=[[(each.headers or {}).get(subjects.MESSAGE_ID, "") for each in life[streams.LOG]] for life in lives],
    )


async def _at_rest(cluster: SetUp, reservations: dict[str, Json]) -> bool:
    live = {commitment_id: json.decode(event)["commitment"] for commitment_id, event in await cluster.query(_LIVE)}
    return not await cluster.query("SELECT 1 FROM outbox") and not any(disagreements(live, reservations))


async def _reservations(connection: Connection) -> dict[str, Json]:
    held: dict[str, Json] = {}
    after = None
    while True:
        reply = await connection.request(subjects.reservations(DOMAIN), json.encode({"after": after}), PATIENCE_S)
        page = json.decode(reply.data)
        held |= {each["commitment_id"]: each for each in page["reservations"]}
        if (after := page["next"]) is None:
            return held


async def _archive(directory: Path) -> dict[str, list[Msg]]:
    async with NatsServer(directory) as server:
        connection = await connect(server.url, "audit")
        try:
            return await _streams(connection)
        finally:
            await connection.close()


async def _streams(connection: Connection) -> dict[str, list[Msg]]:
    jetstream = connection.jetstream(timeout=PATIENCE_S)
    found: dict[str, list[Msg]] = {}
    for name in (streams.EVENTS, streams.POLICY, streams.LOG):
        messages = found[name] = []
        size = (await jetstream.stream_info(name)).state.messages
        reader = await jetstream.pull_subscribe("", stream=name, config=ConsumerConfig(ack_policy=AckPolicy.NONE))
        while len(messages) < size:
            with suppress(ServiceUnavailableError):  # In a cluster, this node may not know of the consumer yet.
                messages += await reader.fetch(min(500, size - len(messages)), PATIENCE_S)
        await reader.unsubscribe()
    return found
