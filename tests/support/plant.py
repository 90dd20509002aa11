"""The shipped Broker, adapter and `Client` on virtual time, so that a test can let an hour pass."""

import asyncio
import inspect
import random
import sys
import time
from collections import defaultdict
from contextlib import ExitStack
from functools import partial, wraps
from unittest.mock import patch

import pytest
import structlog

from broker.model.settings import AgentLimits, BrokerSettings
from broker.service import Broker
from capbroker import Client, Refusal
from capbroker_schemas.fields import moment
from evaluation.simulation.disk import Disk, SimulatedDatabase
from evaluation.simulation.faults import Faults
from evaluation.simulation.machines import CURRENT, Process, VirtualLoop
from evaluation.simulation.server import Server
from na_adapter.drivers.sim import SimDriver
from na_adapter.service import Adapter
from na_adapter.settings import DomainSettings

FOUR_K, HD, SD, TELEMETRY = "video-4k", "video-hd", "video-sd", "telemetry"
# Long enough for every message and every periodic look.
MOMENT_S = 0.6


def phase(profile, seconds, *fallbacks, **fields):
    """A fallback is a profile, or a profile and its seconds."""
    pairs = (each if isinstance(each, tuple) else (each, None) for each in fallbacks)
    lower = [{"profile": name, "duration_s": duration_s} for name, duration_s in pairs]
    return {"profile": profile, "duration_s": seconds, "fallbacks": lower} | fields


def named(*phases, first=0):
    return [{"name": f"p{index}"} | each for index, each in enumerate(phases, first)]


def on_virtual_time(test):
    """The test is a coroutine function whose first parameter is the `Plant`. Others are fixtures or parameters."""

    @wraps(test)
    def run(**arguments):
        loop, plant = VirtualLoop(), Plant()
        with ExitStack() as patches:
            for target, replacement in {
                "time.time": loop.wall_time,
                "time.monotonic": loop.time,
                "capbroker_runtime.bus.bus.connect": plant.server.connect,
                "capbroker.caller.connect": plant.server.connect,
                "capbroker_runtime.service.database_at": plant.open_database,
                "na_adapter.dispatcher.make_driver": plant.make_driver,
            }.items():
                patches.enter_context(patch(target, replacement))
            patches.callback(partial(structlog.configure, **structlog.get_config()))
            structlog.configure(processors=[plant.log], wrapper_class=structlog.make_filtering_bound_logger(30))
            patches.callback(loop.close)
            loop.run_until_complete(plant.run(partial(test, **arguments)))

    run.__signature__ = inspect.Signature(list(inspect.signature(test).parameters.values())[1:])
    del run.__wrapped__
    return run


class Plant:
    """It fails the test if a service fails, or if a flow is ever added beyond the capacity."""

    def __init__(self):
        self.faults = Faults(random.Random(0), lambda line: None)
        self.server = Server(self.faults, lambda *message: None)
        self.logged, self.failures = [], []
        self._disks, self._processes, self._services, self._makers = defaultdict(Disk), {}, {}, {}
        self._devices = (f"10.0.{number // 250}.{number % 250 + 1}" for number in range(60000))

    async def open(self, uplink_mbps, *, broker=None, agents=None, domains=("default",), **domain):
        capacity = {"uplink_mbps": uplink_mbps, "downlink_mbps": 1e6}
        self.settings = DomainSettings.model_validate({"capacity": capacity, "sim": {"latency": "none"}} | domain)
        limits = {pattern: AgentLimits(**each) for pattern, each in (agents or {}).items()}
        shared = BrokerSettings(**broker or {})
        self._makers = {name: partial(Adapter, "", "", {name: self.settings}, shared.retention_s) for name in domains}
        self._makers["broker"] = partial(Broker, "", "", shared, domains, limits)
        for name in self._makers:
            await self.start(name)
        self.client = await Client().__aenter__()
        self.began = time.time()

    async def start(self, name):
        """Start "broker", or the adapter of the domain of that name."""

        async def serve():
            service = self._services[name] = await self._makers[name]().__aenter__()
            is_ready.set()
            try:
                await service.watch()
            except Exception as error:
                self.failures.append(error)

        is_ready = asyncio.Event()
        self._processes[name] = Process(name)
        self._processes[name].spawn(serve())
        await asyncio.wait_for(is_ready.wait(), 60)

    def kill(self, name):
        self._processes[name].kill()

    def agent(self, domain="default"):
        return self._services[domain].domains[domain].agent

    def flows(self, domain="default"):
        """What the network holds: a profile for each key."""
        flows = self._services[domain].domains[domain].driver.flows
        return {commitment_id.partition(".")[2]: profile for commitment_id, profile in flows.items()}

    def time(self, seconds):
        """That many seconds after the plant was opened."""
        return moment(self.began + seconds)

    async def until(self, seconds):
        await asyncio.sleep(self.began + seconds - time.time())

    async def wait(self, seconds=MOMENT_S):
        await asyncio.sleep(seconds)

    def trajectory(self, *phases, at=None, **terms):
        """It is `auto` unless the terms say otherwise. Its phases are named p0, p1 and so on."""
        trajectory = {"workflow_id": "work", "device": {"ipv4": next(self._devices)}, "phases": named(*phases)}
        return trajectory | {"recovery": "auto", "start_at": None if at is None else self.time(at)} | terms

    async def book(self, key, *phases, **terms):
        return await self.client.submit(self.trajectory(*phases, **terms), agent="robot", key=key)

    async def run_job(self, key, *phases, **terms):
        job = await self.book(key, *phases, **terms)
        await job.start()
        await asyncio.wait_for(job.applied(), 5)
        return job

    async def refusal(self, key, *phases, **terms):
        with pytest.raises(Refusal) as refused:
            await self.book(key, *phases, **terms)
        return refused.value

    async def capacity(self, uplink_mbps, *, at=None, for_s=None, domain="default"):
        start_at = None if at is None else self.time(at)
        await self.client.set_capacity({"uplink_mbps": uplink_mbps}, domain=domain, start_at=start_at, duration_s=for_s)
        await self.wait()

    async def shown(self, job):
        """Its state and the profile in force, which must be what the network holds."""
        commitment = await job.get()
        assert commitment.enforcement.profile == self.flows(commitment.domain).get(commitment.idempotency_key)
        return commitment.state, commitment.enforcement.profile

    async def story(self, job):
        events = await self.client.history(job.commitment_id)
        return [event.type for event in events if event.type != "enforcement"]

    async def revisions(self):
        return sum([each.revision async for each in self.client.commitments()])

    async def run(self, test):
        story = (process := Process("test")).spawn(test(self))
        await asyncio.wait([story], timeout=86400)
        for each in (process, *self._processes.values()):
            each.kill()
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)
        assert self.failures == []
        story.result()

    def log(self, logger, level, entry):
        self.logged.append(entry)
        if fault := entry.get("exc_info"):
            self.failures.append(fault if isinstance(fault, BaseException) else sys.exception())
        raise structlog.DropEvent

    def open_database(self, location, schema):
        process = CURRENT.get()
        return SimulatedDatabase(self._disks[process.name], schema, process, self.faults, lambda statements: None)

    def make_driver(self, settings, host):
        plant, domain = self, CURRENT.get().name

        class Checked(SimDriver):
            async def apply(self, session, profile, fallbacks):
                before = self._uplink()
                await super().apply(session, profile, fallbacks)
                capacity = plant.agent(domain).ledger.capacity.at("uplink_mbps", time.time()) / 1e6
                if self._uplink() > max(before, capacity) + 1e-9:
                    plant.failures.append(f"{self.flows} passes {capacity}")

            def _uplink(self):
                return sum(settings.profiles[each].get("uplink_mbps", 0) for each in self.flows.values())

        return Checked(settings.sim, host, random.Random(0))
