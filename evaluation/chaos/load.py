"""Robots that keep arriving through both doors, on a network whose capacity keeps dropping. Notes all they are told."""

import asyncio
import json
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from itertools import count
from random import Random
from typing import NamedTuple

from capbroker import Client
from capbroker.nats.connection import BUS_ERRORS, Connection
from capbroker_runtime.bus.streams import PARTITIONS, partition_of
from capbroker_schemas import subjects
from capbroker_schemas.commitment import Verdict
from evaluation.chaos.cell import DROPPED
from evaluation.experiments.checker import Json

# Arrivals do not wait for earlier robots, which a fault stalls for seconds: the next fault must meet work too.
ARRIVALS_PER_S = 20
_MAX_AT_WORK = 128
_LEFT_RUNNING = 20
# Outlasts the time that the flows are given to step down.
_LONG_DROP_S = 6
_STEPS: list[tuple[str, Json]] = [("start", {}), ("phase", {"phase": "inspect"})]


class Command(NamedTuple):
    commitment_id: str
    verb: str
    request_id: str


class Drop(NamedTuple):
    """It began between `asked` and `confirmed`, so it is sure to have held from `confirmed` to `until`."""

    asked: float
    confirmed: float
    until: float


class Read(NamedTuple):
    """The revision that a verdict showed, and the one that `get` showed next, which is 0 for none."""

    commitment_id: str
    told: int
    read: int


class Load:
    def __init__(self, client: Client, connection: Connection, seed: int, arrivals_per_s: float) -> None:
        self._client = client
        self._connection = connection
        self._seed = seed
        self._arrivals_per_s = arrivals_per_s
        self._numbers = count()
        self._running: list[str] = []
        self.stopping = False
        self.verdicts: list[tuple[Command, Verdict]] = []
        # Commands on `qos.cmd` that JetStream has acknowledged.
        self.posted: list[Command] = []
        self.drops: list[Drop] = []
        self.reads: list[Read] = []
        # When the newest robot to be admitted had arrived, by `time.monotonic`.
        self.newest_admitted = 0.0
        self._calls: set[asyncio.Task[Verdict]] = set()
        self._longest_call_s = 0.0

    async def run(self) -> None:
        random, room = Random(self._seed), asyncio.Semaphore(_MAX_AT_WORK)
        async with asyncio.TaskGroup() as robots:
            robots.create_task(self._keep_dropping(Random(random.random())))
            while not self.stopping:
                await room.acquire()
                robot = robots.create_task(self._work(Random(random.random())))
                robot.add_done_callback(lambda _: room.release())
                await asyncio.sleep(random.expovariate(self._arrivals_per_s))
        # Both doors lead into one log, so these verdicts come after every posted command has been read.
        await self.probe()

    async def probe(self) -> None:
        """Have a robot admitted in every partition at once, so that no owner's absence goes unseen."""
        ids: dict[int, str] = {}
        while len(ids) < PARTITIONS:
            ids.setdefault(partition_of(each := f"probe.job-{next(self._numbers)}"), each)
        await asyncio.gather(*map(self._submit_and_read, ids.values()))
        await asyncio.gather(*(self.send(each, "abort") for each in ids.values()))

    @asynccontextmanager
    async def tempting(self) -> AsyncIterator[None]:
        """Admit a job first. When the block is over, leave its `start` and a new job's `submit` in the log."""
        admitted, new = (f"tempter.job-{next(self._numbers)}" for _ in range(2))
        await self.send(admitted, "submit", small_job())
        yield
        await self._post(self._command(admitted, "start"), {})
        await self._post(self._command(new, "submit"), small_job())
        await self.send(admitted, "abort")  # It follows them through the log.

    async def longest_call_s(self) -> float:
        """Of the `Client` calls since this was last asked, with their retries. It waits for those that are open."""
        await asyncio.gather(*self._calls)
        longest, self._longest_call_s = self._longest_call_s, 0.0
        return longest

    def note_admission(self, arrived: float) -> None:
        self.newest_admitted = max(self.newest_admitted, arrived)

    async def send(self, commitment_id: str, verb: str, body: Json | None = None) -> bool:
        """Whether it succeeded. A wait in the queue is not timed, since it is no cost of a fault."""
        door = self._call if body and "start_within_s" in body else self._ask
        verdict = await door(self._command(commitment_id, verb), body or {})
        return bool(verdict and verdict.ok)

    async def _submit_and_read(self, commitment_id: str) -> None:
        verdict = await self._ask(self._command(commitment_id, "submit"), _trajectory(Random(0), stays=True))
        if verdict and verdict.commitment:
            read = (await self._client.send(commitment_id, "get")).commitment
            self.reads.append(Read(commitment_id, verdict.commitment.revision, read.revision if read else 0))

    async def _work(self, random: Random) -> None:
        arrived, commitment_id = time.monotonic(), f"robot-{random.randrange(16)}.job-{next(self._numbers)}"
        stays = len(self._running) < _LEFT_RUNNING or random.random() < 0.03
        trajectory = _trajectory(random, stays)
        doors = [self._ask, *random.choice([[], [], [self._ask], [self._post]])]
        verdict, *_ = await asyncio.gather(
            *(door(self._command(commitment_id, "submit"), trajectory) for door in doors)
        )
        if not (verdict and verdict.ok):
            return
        self.note_admission(arrived)

        if random.random() < 0.1:
            phases = [each | {"duration_s": 7000} for each in trajectory["phases"]]
            await self.send(commitment_id, "amend", {"phases": phases})
        door = self._post if random.random() < 0.3 else self._ask
        for verb, body in _STEPS:
            command = self._command(commitment_id, verb)
            for _ in range(random.choice([1, 1, 1, 2])):
                await door(command, body)
                await asyncio.sleep(random.uniform(0, 0.3))
        if random.random() < 0.1 and await self.send(commitment_id, "pause"):
            await asyncio.sleep(random.uniform(0, 1))
            await self.send(commitment_id, "resume")
        if random.random() < 0.2:
            await self._ask(self._command(commitment_id, "submit"), trajectory)
        if stays:
            self._running.append(commitment_id)
            if len(self._running) <= _LEFT_RUNNING:
                return
            commitment_id = self._running.pop(random.randrange(len(self._running)))
        await door(self._command(commitment_id, "done" if random.random() < 0.9 else "abort"), {})

    async def _ask(self, command: Command, body: Json) -> Verdict | None:
        began = time.monotonic()

        def note_end(call: asyncio.Task[Verdict]) -> None:
            self._calls.discard(call)
            self._longest_call_s = max(self._longest_call_s, time.monotonic() - began)

        self._calls.add(call := asyncio.create_task(self._call(command, body)))
        call.add_done_callback(note_end)
        return await call

    async def _call(self, command: Command, body: Json) -> Verdict:
        verdict = await self._client.send(command.commitment_id, command.verb, body, request_id=command.request_id)
        self.verdicts.append((command, verdict))
        return verdict

    async def _post(self, command: Command, body: Json) -> Verdict | None:
        """Repeat it until JetStream has stored it. This door gives no verdict."""
        subject, headers = (
            subjects.command(command.commitment_id, command.verb),
            {subjects.MESSAGE_ID: command.request_id},
        )
        while True:
            with suppress(*BUS_ERRORS):
                if self._connection.is_connected:
                    reply = await self._connection.request(subject, json.dumps(body).encode(), 2, headers=headers)
                    if "error" not in json.loads(reply.data):
                        self.posted.append(command)
                        return None
            await asyncio.sleep(0.2)

    async def _keep_dropping(self, random: Random) -> None:
        """The last drop comes after the faults and is long, so that every run has one that nothing excuses."""
        is_last = False
        while not is_last:
            next_at = time.monotonic() + random.uniform(2, 6)
            while not (is_last := self.stopping) and time.monotonic() < next_at:
                await asyncio.sleep(0.1)
            duration_s = _LONG_DROP_S if is_last or random.random() < 0.2 else random.uniform(0.5, 2)
            asked = time.time()
            await self._client.set_capacity(DROPPED, duration_s=duration_s)
            self.drops.append(Drop(asked, time.time(), asked + duration_s))
            await asyncio.sleep(duration_s)

    def _command(self, commitment_id: str, verb: str) -> Command:
        return Command(commitment_id, verb, f"{commitment_id}.{next(self._numbers)}")


def small_job() -> Json:
    """It fits even during a drop."""
    phase = {"name": "work", "profile": "download", "duration_s": 7200}
    return {"workflow_id": "small", "device": {"ipv4": "10.47.0.1"}, "phases": [phase], "recovery": "auto"}


def _trajectory(random: Random, stays: bool) -> Json:
    """The phases outlast any run. One that stays can fall back all the way, so that a drop need not end it."""
    fallbacks = [{"profile": each} for each in ("video-hd", "video-sd", "telemetry")]
    inspect = {"name": "inspect", "profile": "video-4k", "duration_s": 7200}
    return {
        "workflow_id": "weld-inspection",
        "device": {"ipv4": f"10.45.0.{random.randint(1, 254)}"},
        "phases": [
            {"name": "approach", "profile": "telemetry", "duration_s": 7200},
            inspect | {"fallbacks": fallbacks[: 3 if stays else random.randint(0, 3)]},
        ],
        "recovery": "auto",
        "elastic": random.random() < 0.2,
    }
