"""Waits for the system to come to rest by itself, then collects the evidence. It only reads."""

import asyncio
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from msgspec import json
from nats.aio.msg import Msg
from nats.js.api import AckPolicy, ConsumerConfig

from capbroker.nats.connection import BUS_ERRORS, Connection, connect
from capbroker_cli.hosting.nats_server import NatsServer
from capbroker_runtime.bus import streams
from capbroker_schemas import subjects
from evaluation.chaos.checks import Evidence, disagreements
from evaluation.chaos.load import Load
from evaluation.chaos.set_up import PATIENCE_S, Broken, SetUp
from evaluation.experiments.checker import Json
from evaluation.rig.agent import run_all
from evaluation.rig.rig import DOMAIN

_QUIET_S = 2
_ATTEMPT_S = 5


async def collect(cluster: SetUp, connection: Connection, load: Load) -> Evidence:
    """If the system never comes to rest, the evidence is taken as it is, and the checks say what is wrong."""
    deadline = time.monotonic() + PATIENCE_S
    wiped = [await _archive(directory) for directory in cluster.wiped]
    histories: dict[str, list[Json]] = {}
    while True:
        histories |= await _histories(connection, await _outdated(cluster, histories))
        await asyncio.sleep(_QUIET_S)
        cluster.check_alive()
        reservations, is_late = await _reservations(connection), time.monotonic() > deadline
        if is_late or await _at_rest(cluster, histories, reservations):
            lives = [*wiped, await _streams(connection)]
            states = dict(await cluster.query("SELECT commitment_id, state FROM commitments"))
            # A deadline or a recovery may have moved a commitment during the reading.
            if is_late or not await _outdated(cluster, histories):
                break
    return Evidence(
        load.verdicts,
        load.posted,
        states,
        histories,
        reservations,
        events=[json.decode(each.data) for life in lives for each in life[streams.EVENTS]],
        policies=[json.decode(each.data) for life in lives for each in life[streams.POLICY]],
        logs=[[(each.headers or {}).get(subjects.MESSAGE_ID, "") for each in life[streams.LOG]] for life in lives],
    )


async def _at_rest(cluster: SetUp, histories: dict[str, list[Json]], reservations: dict[str, Json]) -> bool:
    last = {each: history[-1]["commitment"] for each, history in histories.items()}
    return not await cluster.query("SELECT 1 FROM outbox") and not any(disagreements(last, reservations))


async def _outdated(cluster: SetUp, histories: dict[str, list[Json]]) -> list[str]:
    lengths = await cluster.query("SELECT commitment_id, count(*) FROM history GROUP BY commitment_id")
    return [each for each, length in lengths if len(histories.get(each, ())) != length]


async def _histories(connection: Connection, commitment_ids: Iterable[str]) -> dict[str, list[Json]]:
    histories: dict[str, list[Json]] = {each: [] for each in commitment_ids}

    async def read(commitment_id: str) -> None:
        histories[commitment_id] += await _pages(connection, subjects.api(commitment_id, "history"), "events")

    await run_all(read, histories)
    return histories


async def _reservations(connection: Connection) -> dict[str, Json]:
    held = await _pages(connection, subjects.reservations(DOMAIN), "reservations")
    return {each["commitment_id"]: each for each in held}


async def _pages(connection: Connection, subject: str, field: str) -> list[Json]:
    items: list[Json] = []
    after, page, deadline = None, None, time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline:
        with suppress(*BUS_ERRORS):
            page = json.decode((await connection.request(subject, json.encode({"after": after}), _ATTEMPT_S)).data)
            if field in page:
                items += page[field]
                if (after := page["next"]) is None:
                    return items
                continue
        await asyncio.sleep(0.2)
    raise Broken(f"{subject} did not list its {field} in {PATIENCE_S} s; its last answer was {str(page)[:200]}")


async def _archive(directory: Path) -> dict[str, list[Msg]]:
    async with NatsServer(directory) as server:
        connection = await connect(server.url, "audit")
        try:
            return await _streams(connection)
        finally:
            await connection.close()


async def _streams(connection: Connection) -> dict[str, list[Msg]]:
    return {name: await _stream(connection, name) for name in (streams.EVENTS, streams.POLICY, streams.LOG)}


async def _stream(connection: Connection, name: str) -> list[Msg]:
    """In a cluster, a consumer may be unknown to this node as yet, or land on a node whose copy is behind."""
    jetstream, deadline = connection.jetstream(timeout=_ATTEMPT_S), time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline:
        with suppress(*BUS_ERRORS):
            messages: list[Msg] = []
            size = (await jetstream.stream_info(name)).state.messages
            reader = await jetstream.pull_subscribe("", stream=name, config=ConsumerConfig(ack_policy=AckPolicy.NONE))
            try:
                while len(messages) < size:
                    messages += await reader.fetch(min(500, size - len(messages)), _ATTEMPT_S)
                return messages
            finally:
                await reader.unsubscribe()
        await asyncio.sleep(0.2)
    raise Broken(f"the stream {name} could not be read in {PATIENCE_S} s")
