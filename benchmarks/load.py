"""The workload, and clients that each send a command once their last has its verdict."""

import asyncio
import json
import time
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from random import choices, getrandbits
from typing import Any

from benchmarks.doors import Door
from benchmarks.systems import ROOT, System
from capbroker.nats.connection import Connection

EXAMPLE: dict[str, Any] = json.loads((ROOT / "examples/inspection.json").read_text())
TRAJECTORY = json.dumps(EXAMPLE).encode()

# Ends a wait that hangs, and measures nothing.
PATIENCE_S = 180
_AGENTS, _AT_ONCE = 64, 256
# A key begins with a tag of these. They are all alike to the hash that partitions the log, see `population.py`.
TAG_LETTERS, TAG_LENGTH = "1AQaq", 5


class Refused(Exception):
    """A command that had to succeed did not, so the figures would be of something else."""


@dataclass(frozen=True)
class Run:
    """Lifecycles a second, the seconds that each `submit` took, and each process's CPU seconds for a lifecycle."""

    rate: float
    submits_s: list[float]
    cpu_s: dict[str, float]


def new_id(agent: str, tag: str = "") -> str:
    """Keys are random, as UUIDs are, so that they fall all over the stores' indexes."""
    return f"{agent}.{tag or ''.join(choices(TAG_LETTERS, k=TAG_LENGTH))}{getrandbits(64):016x}"


def trajectory(**changes: object) -> bytes:
    return json.dumps(EXAMPLE | changes).encode()


def is_ok(verdict: bytes) -> bool:
    return verdict.startswith(b'{"ok":true')


async def demand(door: Door, commitment_id: str, verb: str, body: bytes = b"") -> float:
    """Returns the seconds until the verdict."""
    sent = time.perf_counter()
    if not is_ok(verdict := await door(commitment_id, verb, body)):
        raise Refused(f"{verb} of {commitment_id}: {verdict[:300].decode() or 'nobody listens'}")
    return time.perf_counter() - sent


async def lifecycle(door: Door, agent: str, body: bytes = TRAJECTORY, tag: str = "") -> float:
    """Returns the seconds that its `submit` took."""
    commitment_id = new_id(agent, tag)
    submit_s = await demand(door, commitment_id, "submit", body)
    await demand(door, commitment_id, "start")
    await demand(door, commitment_id, "done")
    return submit_s


async def first_admission(door: Door) -> float:
    """Submit until one is admitted, as an agent would after an outage, and return the `perf_counter` of that."""
    commitment_id, deadline = new_id("early"), time.monotonic() + PATIENCE_S
    async with asyncio.timeout(2 * PATIENCE_S):
        while not is_ok(verdict := await door(commitment_id, "submit", TRAJECTORY)):
            if time.monotonic() > deadline:
                raise Refused(f"nothing is admitted: {verdict[:300].decode() or 'nobody listens'}")
            if verdict and not json.loads(verdict)["error"]["retryable"]:
                commitment_id = new_id("early")
            await asyncio.sleep(0.02)
        admitted = time.perf_counter()
        await demand(door, commitment_id, "abort")
    return admitted


async def closed_loop(system: System, door: Door, clients: int, seconds: float) -> Run:
    submits_s: list[float] = []

    async def client(agent: str) -> None:
        while not submits_s or time.perf_counter() < began + seconds:
            submits_s.append(await lifecycle(door, agent))

    before, began = system.cpu_s(), time.perf_counter()
    async with asyncio.timeout(seconds + PATIENCE_S), asyncio.TaskGroup() as group:
        for number in range(clients):
            group.create_task(client(_agent(number)))
    rate = len(submits_s) / (time.perf_counter() - began)
    return Run(rate, submits_s, {name: (used - before[name]) / len(submits_s) for name, used in system.cpu_s().items()})


async def open_loop(rate: float, seconds: float, work: Callable[[str], Coroutine[Any, Any, object]]) -> None:
    """Agents arrive at this rate however many still wait, and each does its work."""
    began = time.perf_counter()
    async with asyncio.timeout(seconds + PATIENCE_S), asyncio.TaskGroup() as group:
        for number in range(round(rate * seconds)):
            if (early_s := began + number / rate - time.perf_counter()) > 0:
                await asyncio.sleep(early_s)
            group.create_task(work(_agent(number)))


async def repeat(times: int, work: Callable[[str], Awaitable[object]]) -> None:
    """As fast as it goes, with enough agents at once for large batches."""
    turns = iter(range(times))

    async def client() -> None:
        for number in turns:
            async with asyncio.timeout(PATIENCE_S):
                await work(_agent(number))

    async with asyncio.TaskGroup() as group:
        for _ in range(_AT_ONCE):
            group.create_task(client())


def _agent(number: int) -> str:
    return f"robot-{number % _AGENTS}"


async def set_uplink(connection: Connection, domain: str, mbps: float) -> None:
    change = json.dumps({"uplink_mbps": mbps}).encode()
    if not is_ok(answer := (await connection.request(f"qos.na.{domain}.capacity", change, PATIENCE_S)).data):
        raise Refused(f"a change of capacity: {answer.decode()}")
