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

from broker.model.settings import BrokerSettings
from broker.service import Broker
from capbroker import Client, Refusal
from capbroker.nats.connection import CannotStart
from capbroker_runtime.bus.outgoing import Outgoing
from capbroker_runtime.service import Service
from capbroker_runtime.store.database import Schema, Statement
from capbroker_schemas.fields import moment
from evaluation.simulation.convergence import require_agreement, require_no_leak, require_true_histories
from evaluation.simulation.disk import Disk, SimulatedDatabase
from evaluation.simulation.faults import Faults
from evaluation.simulation.invariants import Invariants
from evaluation.simulation.machines import CURRENT, Process, VirtualLoop
from evaluation.simulation.network import Network, NetworkDriver
from evaluation.simulation.robots import run_robot, run_steady_robot
from evaluation.simulation.room import Cell, require_admissible, require_room_for
from evaluation.simulation.server import Server
from evaluation.simulation.violation import Violation, require
from na_adapter.rules.network_agent import Call, NetworkAgent
from na_adapter.service import Adapter
from na_adapter.settings import DomainSettings

# Short, so that deadlines and expiries fall inside the storm.
BROKER = BrokerSettings(admission_timeout_s=6, recovery_timeout_s=6, grace_s=5, max_pause_s=10, sync_interval_s=3)
DOMAIN = DomainSettings(envelope_ttl_s=6, capacity={"uplink_mbps": 80, "downlink_mbps": 6})
# A run has the first one, two or three. Each has an adapter of its own, so that one can be down alone.
_DOMAINS = ("hall", "yard", "gate")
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
            "capbroker_runtime.bus.bus.connect": world.server.connect,
            "capbroker.caller.connect": world.server.connect,
            "capbroker_runtime.service.database_at": world.open_database,
            "na_adapter.dispatcher.make_driver": lambda settings, host: NetworkDriver(world.networks[_whose()], host),
            "na_adapter.rules.network_agent.NetworkAgent.begin": world.watching(NetworkAgent.begin),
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
    seen["handover"] = world.invariants.handovers.count
    return Outcome(seed, world.violation, world.digest.hexdigest()[:16], seen)


def _whose() -> str:
    """The running process: "broker", or an adapter, which is named after its domain."""
    process = CURRENT.get()
    assert process is not None
    return process.name


class World:
    def __init__(self, seed: int, verbose: bool) -> None:
        self.random = random.Random(seed)
        self.faults = Faults(self.random, self._tell)
        self.invariants = Invariants(BROKER)
        self.server = Server(
            self.faults, lambda process, *message: self._check(self.invariants.sent, process.name, *message)
        )
        self.server.on_stored = partial(self._check, self.invariants.stored)
        # In a rush hour, many robots stay in one cell that shrinks, so that the run ends in a contest for room.
        self.is_rush_hour = self.random.random() < 0.3
        self.domains = _DOMAINS[: 1 if self.is_rush_hour else self.random.randint(1, len(_DOMAINS))]
        self.networks = {each: Network(self.random, self.faults, self._network_is_called) for each in self.domains}
        self.violation: str | None = None
        self.digest = sha256()
        self._verbose = verbose
        self._disks = {name: Disk() for name in ("broker", *self.domains)}
        self._processes: dict[str, Process] = {}
        self._services: dict[str, Any] = {}
        self._changes: list[asyncio.Task[None]] = []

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

    def _agent(self, domain: str) -> NetworkAgent | None:
        """None while the adapter is starting."""
        return getattr(self._services[domain].domains.get(domain), "agent", None)

    async def _play(self) -> None:
        async with Client(timeout_s=15) as client, asyncio.TaskGroup() as tasks:
            services: dict[str, Callable[[], Service]] = {
                **{domain: partial(Adapter, "", "", {domain: DOMAIN}) for domain in self.domains},
                "broker": partial(Broker, "", "", BROKER, self.domains),
            }
            supervisors = [tasks.create_task(self._supervise(name, make)) for name, make in services.items()]
            self.faults.are_on = True
            kinds = [run_robot] * self.random.randint(2, 4 if self.is_rush_hour else 10)
            kinds += [run_steady_robot] * (self.random.randint(4, 8) if self.is_rush_hour else 0)
            robots = [
                tasks.create_task(run(client, f"robot-{number}", self.domains, random.Random(self.random.random())))
                for number, run in enumerate(kinds)
            ]
            await self._storm(client, tasks)
            self.faults.are_on = False
            self._tell("the faults stop")
            for network in self.networks.values():
                network.heal()
            await asyncio.wait([*robots, *self._changes])
            if self.is_rush_hour:
                with suppress(Refusal):
                    await client.set_capacity({"uplink_mbps": self.random.uniform(5, 70)}, domain=self.domains[0])
            try:
                await self._converge(client)
                for commitment in [each async for each in client.commitments() if not each.state.ended]:
                    await client.send(commitment.commitment_id, "abort")
                await self._converge(client, has_ended=True)
                await require_true_histories(self._services["broker"].database, self.invariants)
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
        weights = [self.random.choice([1, 3]), *(self.random.choice([0, 0, 1, 3]) for _ in range(3))]
        while time.monotonic() < _STORM_S:
            await asyncio.sleep(self.random.expovariate(1 / 1.5))
            [blow] = self.random.choices(["capacity", "network", "kill", "outage", "nothing"], [*weights, 2])
            if blow != "nothing":
                self.faults.note(blow)
            if blow == "capacity":
                self._changes.append(tasks.create_task(self._change_capacity(client)))
            elif blow == "network":
                self.networks[self.random.choice(self.domains)].misbehave()
            elif blow == "kill":
                self._processes[self.random.choice(["broker", self.random.choice(self.domains)])].kill()
            elif blow == "outage":
                await self._lose_nats()

    async def _change_capacity(self, client: Client) -> None:
        amounts = self.random.choice(
            [{"uplink_mbps": each} for each in (0, 3, 12, 25, 45, 80)] + [{"downlink_mbps": 2}]
        )
        start_at = self.random.choice([None, None, moment(time.time() + self.random.uniform(0, 6))])
        domain, duration_s = self.random.choice(self.domains), self.random.choice([None, None, 0.5, 2, 6])
        source = self.random.choice([None, None, "radio"])
        with suppress(Refusal):
            for _ in range(self.random.choice([1, 1, 4]) if duration_s and not start_at else 1):  # It may flap.
                await client.set_capacity(
                    amounts, domain=domain, start_at=start_at, duration_s=duration_s, source=source
                )
                await asyncio.sleep((duration_s or 0) + self.random.uniform(0, 1))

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
            told = self.invariants.event_count
            await asyncio.sleep(2.2)
            try:
                require(self.invariants.event_count == told, "rest: events go on, though nothing is asked or changed")
                live = [each async for each in client.commitments() if not each.state.ended]
                agents = {domain: agent for domain in self.domains if (agent := self._agent(domain))}
                require(len(agents) == len(self.domains), "convergence: an adapter is not up")
                for domain, agent in agents.items():
                    require_agreement(
                        live, domain, self.networks[domain], Cell(agent, DOMAIN.profiles), self.invariants
                    )
                if has_ended:
                    require_no_leak(agents, self._disks)
                agreed += 1
            except Violation:
                if time.monotonic() > deadline:
                    raise
                agreed = 0

    def _committed(self, process: Process, statements: list[Statement]) -> None:
        for sql, rows in statements:
            packed = [row[1] for row in rows] if "INTO outbox" in sql else []
            for message in (message for each in packed for message in msgpack.decode(each, type=list[Outgoing])):
                self.digest.update(f"{time.time()!r} {message.subject}".encode())
                self._check(self.invariants.committed, message.subject, message.body)
        if process.name == "broker":
            self._check(self.invariants.handovers.committed)

    def watching(self, begin: Callable[..., Call | None]) -> Callable[..., Call | None]:
        """Has each newcomer's admission checked, at the moment at which it is decided."""

        def watched(agent: NetworkAgent, command: object, now: float, *others: object) -> Call | None:
            call = begin(agent, command, now, *others)
            if call and call.schedule and not (call.earlier or call.command.agreed):
                self._check(require_admissible, Cell(agent, DOMAIN.profiles), call, now)
            return call

        return watched

    def _network_is_called(self, commitment_id: str, profile: str | None) -> None:
        agent = self._agent(domain := _whose())
        assert agent is not None
        booking, need = agent.bookings[commitment_id], agent.ledger.packed_need
        if profile:
            self._check(require_room_for, Cell(agent, DOMAIN.profiles), self.networks[domain], commitment_id, profile)
        if not (profile and need(profile) < max(need(booking.session.profile), need(booking.applying))):
            self._check(self.invariants.network_is_called, commitment_id, domain, booking.revision)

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
