"""One seeded run: a stormy stretch in which anything may fail, then calm, in which all must converge."""

import asyncio
import random
import time
import traceback
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from typing import Any
from unittest.mock import patch

import structlog
from msgspec import msgpack

from broker.service import Broker
from broker.settings import BrokerSettings
from capbroker import Client, Refusal, State
from capbroker.connection import CannotStart
from capbroker.database import Schema, Statement
from capbroker.outbox import Outgoing
from capbroker.service import Service
from evaluation.simulation.disk import Disk, SimulatedDatabase
from evaluation.simulation.faults import Faults
from evaluation.simulation.invariants import Invariants, Violation, require
from evaluation.simulation.machines import CURRENT, Process, VirtualLoop
from evaluation.simulation.network import Network, NetworkDriver
from evaluation.simulation.robots import run_robot
from evaluation.simulation.server import Server
from na_adapter.network_agent import NetworkAgent
from na_adapter.service import Adapter
from na_adapter.settings import DomainSettings
from schemas.fields import moment

# Short, so that deadlines and expiries fall inside the storm.
BROKER = BrokerSettings(admission_timeout_s=6, recovery_timeout_s=6, grace_s=5, sync_interval_s=3)
DOMAIN = DomainSettings(envelope_ttl_s=6, capacity={"uplink_mbps": 80, "downlink_mbps": 6})
_STORM_S = 20
_CALM_S = 90
_MAX_SKEW_S = 1.0


@dataclass
class Outcome:
    seed: int
    violation: str | None
    # Of all that was committed, and when. Two runs of one seed agree on it.
    digest: str
    seen: Counter[str]


def simulate(seed: int, verbose: bool = False) -> Outcome:
    loop = VirtualLoop()
    world = World(seed, verbose)
    random.seed(seed)  # For the client's jitter.
    with ExitStack() as patches:
        for target, replacement in {
            "time.time": loop.wall_time,
            "time.monotonic": loop.time,
            "capbroker.bus.connect": world.server.connect,
            "capbroker.caller.connect": world.server.connect,
            "capbroker.service.database_at": world.open_database,
            "na_adapter.dispatcher.make_driver": lambda settings, host: NetworkDriver(world.network, host),
        }.items():
            patches.enter_context(patch(target, replacement))
        patches.callback(partial(structlog.configure, **structlog.get_config()))
        structlog.configure(
            processors=[world.log], wrapper_class=structlog.make_filtering_bound_logger(20 if verbose else 40)
        )
        patches.callback(loop.close)
        loop.set_exception_handler(lambda loop, context: world.fail(f"crash: {context}"))
        loop.run_until_complete(world.run())
    seen = world.faults.struck + Counter(
        event["type"] for each in world.invariants.histories.values() for event in each
    )
    return Outcome(seed, world.violation, world.digest.hexdigest()[:16], seen)


class World:
    def __init__(self, seed: int, verbose: bool) -> None:
        self.random = random.Random(seed)
        self.faults = Faults(self.random, self._tell)
        self.invariants = Invariants(DOMAIN.profiles)
        self.server = Server(
            self.faults, lambda process, *message: self._check(self.invariants.sent, process.name, *message)
        )
        self.server.on_stored = partial(self._check, self.invariants.stored)
        self.network = Network(self.random, self.faults, self._network_is_called)
        self.violation: str | None = None
        self.digest = sha256()
        self._verbose = verbose
        self._disks = {"broker": Disk(), "adapter": Disk()}
        self._processes: dict[str, Process] = {}
        self._services: dict[str, Any] = {}

    async def run(self) -> None:
        self._story = (world := Process("world")).spawn(self._play())
        await asyncio.wait([self._story])
        if not self._story.cancelled() and (error := self._story.exception()):
            self.fail(str(error) if isinstance(error, Violation) else f"crash: {error!r}")
        for process in (world, *self._processes.values()):
            process.kill()
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)

    def fail(self, violation: str) -> None:
        if self.violation is None:
            self.violation = f"{violation} (after {time.monotonic():.3f} s)"
            self._story.cancel()

    def log(self, logger: object, level: str, entry: structlog.typing.EventDict) -> str:
        if entry.pop("exc_info", None):
            self.fail(f"crash: {entry}: {traceback.format_exc()}")
        entry.pop("trace_id", None)
        self._tell(f"{entry.pop('event')} {entry}")
        raise structlog.DropEvent

    def open_database(self, location: str, schema: Schema) -> SimulatedDatabase:
        process = CURRENT.get()
        assert process is not None
        return SimulatedDatabase(
            self._disks[process.name], schema, process, self.faults, partial(self._committed, process)
        )

    @property
    def _agent(self) -> NetworkAgent:
        agent: NetworkAgent = self._services["adapter"].domains["default"].agent
        return agent

    async def _play(self) -> None:
        async with Client(timeout_s=15) as client, asyncio.TaskGroup() as tasks:
            supervisors = [
                tasks.create_task(self._supervise("adapter", lambda: Adapter("", "", {"default": DOMAIN}))),
                tasks.create_task(self._supervise("broker", lambda: Broker("", "", BROKER, ["default"]))),
            ]
            self.faults.are_on = True
            robots = [
                tasks.create_task(run_robot(client, f"robot-{number}", random.Random(self.random.random())))
                for number in range(self.random.randint(2, 8))
            ]
            await self._storm(client, tasks)
            self.faults.are_on = False
            self._tell("the faults stop")
            await asyncio.wait(robots)
            try:
                await self._converge(client)
                for commitment in [each async for each in client.commitments() if not each.state.ended]:
                    await client.send(commitment.commitment_id, "abort")
                await self._converge(client, has_ended=True)
            except Violation as violation:
                self.fail(str(violation))
            for supervisor in supervisors:
                supervisor.cancel()

    async def _supervise(self, name: str, make: Callable[[], Service]) -> None:
        async def serve() -> None:
            self._services[name] = service = make()
            await service.__aenter__()
            self._tell("ready")
            await service.watch()

        while True:
            self._processes[name] = process = Process(name, self.random.uniform(-_MAX_SKEW_S, _MAX_SKEW_S))
            await asyncio.wait([serving := process.spawn(serve())])
            process.kill()
            if not serving.cancelled() and not isinstance(error := serving.exception(), CannotStart):
                self.fail(f"crash: the {name} failed on {error!r}")
            self.faults.struck["crash"] += 1
            self._tell(f"the {name} is down")
            await asyncio.sleep(self.random.choice([0.05, 0.5, 2, 8]))

    async def _storm(self, client: Client, tasks: asyncio.TaskGroup) -> None:
        weights = [self.random.choice([0, 1, 3]) for _ in range(4)]
        while time.monotonic() < _STORM_S:
            await asyncio.sleep(self.random.expovariate(1 / 1.5))
            [blow] = self.random.choices(["capacity", "network", "kill", "outage", "nothing"], [*weights, 2])
            if blow != "nothing":
                self.faults.note(blow)
            if blow == "capacity":
                tasks.create_task(self._change_capacity(client))
            elif blow == "network":
                self.network.misbehave()
            elif blow == "kill":
                self._processes[self.random.choice(["broker", "adapter"])].kill()
            elif blow == "outage":
                await self._lose_nats()

    async def _change_capacity(self, client: Client) -> None:
        amounts = self.random.choice([{"uplink_mbps": each} for each in (3, 12, 25, 45, 80)] + [{"downlink_mbps": 2}])
        start_at = self.random.choice([None, None, moment(time.time() + self.random.uniform(0, 6))])
        with suppress(Refusal):
            await client.set_capacity(amounts, start_at=start_at, duration_s=self.random.choice([None, 2, 6]))

    async def _lose_nats(self) -> None:
        self.server.set_up(False)
        damage = self.random.choice(["none", "none", "wiped", "cut short"])
        self._tell(f"NATS is down; damage to its streams: {damage}")
        if damage == "wiped":
            self.server.streams.clear()
        for stream in self.server.streams.values() if damage == "cut short" else ():
            del stream.messages[-self.random.randint(1, 5) :]
        await asyncio.sleep(self.random.choice([0.2, 1, 7]))
        self.server.set_up(True)

    async def _converge(self, client: Client, has_ended: bool = False) -> None:
        """The agreement must hold for longer than the pause between two look-ups."""
        deadline, agreed = time.monotonic() + _CALM_S, 0
        while agreed < 2:
            await asyncio.sleep(2.2)
            try:
                await self._require_agreement(client)
                if has_ended:
                    self._require_no_leak()
                agreed += 1
            except Violation:
                if time.monotonic() > deadline:
                    raise
                agreed = 0

    async def _require_agreement(self, client: Client) -> None:
        live = [each async for each in client.commitments() if not each.state.ended]
        require(
            all(each.state in (State.ACTIVE, State.COMMITTED) for each in live), "convergence: a state never settles"
        )
        agreed = {each.commitment_id: each.schedule[0].profile for each in live if each.state is State.ACTIVE}
        flows = {commitment_id: flow.in_force for commitment_id, flow in self.network.flows.items()}
        require(flows == agreed, f"convergence: the network holds {flows}, and {agreed} was agreed")
        enforced = {
            each.commitment_id: each.enforcement.profile for each in live if each.enforcement.status == "applied"
        }
        require(enforced == agreed, f"convergence: the Broker shows {enforced} in force, and the network holds {flows}")
        require(
            hasattr(self._services["adapter"].domains.get("default"), "agent"), "convergence: the adapter is not up"
        )
        booked = {each: [piece.profile for piece in booking.granted] for each, booking in self._agent.bookings.items()}
        planned = {each.commitment_id: [slot.profile for slot in each.schedule] for each in live}
        require(booked == planned, f"convergence: the ledger holds {booked}, and {planned} was agreed")
        self.invariants.carried(list(flows.values()), self._agent.ledger.capacity, time.time())
        require(self.invariants.all_announced(), "convergence: an event was never published")

    def _require_no_leak(self) -> None:
        ledger = self._agent.ledger
        require(not any(list(each.steps()) for each in ledger.booked.values()), "leak: capacity is still booked")
        for name, disk in self._disks.items():
            require(
                not disk.sqlite.execute("SELECT 1 FROM outbox").fetchall(), f"leak: the {name}'s outbox is not empty"
            )
        waiting = self._disks["broker"].sqlite.execute("SELECT commitment_id FROM commitments WHERE due_at IS NOT NULL")
        require(not waiting.fetchall(), "leak: a release is still being resent")

    def _committed(self, process: Process, statements: list[Statement]) -> None:
        for sql, rows in statements:
            packed = [row[1] for row in rows] if "INTO outbox" in sql else []
            for message in (message for each in packed for message in msgpack.decode(each, type=list[Outgoing])):
                self.digest.update(f"{time.time()!r} {message.subject}".encode())
                self._check(self.invariants.committed, message.subject, message.body)
        if process.name == "adapter":
            self._check(self.invariants.booked, self._agent.bookings.values(), self._agent.ledger.capacity, time.time())

    def _network_is_called(self, commitment_id: str) -> None:
        self._check(self.invariants.network_is_called, commitment_id, self._agent.bookings[commitment_id].revision)

    def _check(self, invariant: Callable[..., None], *arguments: object) -> None:
        """A violation ends the run from outside. Raised inside a service, it might be caught there."""
        try:
            invariant(*arguments)
        except Violation as violation:
            self.fail(str(violation))

    def _tell(self, line: str) -> None:
        if self._verbose and self.violation is None:
            process = CURRENT.get()
            print(f"{time.monotonic():8.3f} {process.name if process else '':8} {line}")
