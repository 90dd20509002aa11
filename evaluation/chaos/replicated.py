"""Three Brokers, two adapters, three NATS nodes and PostgreSQL, all syncing to disk, and the harm done to them."""

import asyncio
import signal
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from itertools import cycle
from pathlib import Path
from typing import Any

from capbroker_runtime.bus.streams import LOG, PARTITIONS
from evaluation.chaos.cell import SETTINGS
from evaluation.chaos.launched import Launched
from evaluation.chaos.load import Load
from evaluation.chaos.schedule import Fault
from evaluation.chaos.set_up import Broken, SetUp
from evaluation.chaos.witness import Witness
from evaluation.rig.nats_cluster import NatsCluster
from evaluation.rig.postgres_server import PostgresServer, fetch

BROKERS = ("broker-1", "broker-2", "broker-3")
ADAPTERS = ("adapter-1", "adapter-2")

Probe = Callable[[], Awaitable[None]]


class Replicated(SetUp):
    settings = f"[broker]\nstream_replicas = 3\n{SETTINGS}"

    def __init__(self, directory: Path) -> None:
        super().__init__(directory)
        self.nats = NatsCluster(directory / "nats", durable=True)
        self.postgres = PostgresServer(durable=True)
        self._next_broker = cycle(BROKERS)

    @property
    def url(self) -> str:
        return self.nats.url

    async def _open(self, resources: AsyncExitStack) -> None:
        await resources.enter_async_context(self.nats)
        await self._start_postgres(self.postgres, resources)
        self.witness = Witness(self.postgres.url())
        await self.witness.install()
        for name in (*ADAPTERS, *BROKERS):
            nats, store = await self._addresses(name, resources)
            service = Launched(self._directory, name.partition("-")[0], "--nats", nats, "--store", store, name=name)
            resources.push_async_callback(service.kill)
            self.services[name] = await service.spawn()
        await self._settled()

    async def ride_out(self, fault: Fault, load: Load) -> float:
        """The longest `Client` call from just before the fault until its victim has its share again."""
        await load.probe()
        await load.longest_call_s()
        await self._strike(fault, load)
        await self._settled()
        await load.probe()
        return await load.longest_call_s()

    async def query(self, sql: str) -> list[Any]:
        return await fetch(f"{self.postgres.url()}?search_path=capbroker_broker", sql)

    def statuses(self) -> dict[str, int | None]:
        assert self.postgres.process
        nodes = {name: each.process.returncode for name, each in self.nats.nodes.items()}
        return super().statuses() | nodes | {"postgres": self.postgres.process.poll()}

    async def own_checks(self) -> dict[str, list[str]]:
        return {"A former owner commits nothing": await self.witness.trespasses()}

    async def _start_postgres(self, server: PostgresServer, resources: AsyncExitStack) -> None:
        await resources.enter_async_context(server)
        resources.callback(lambda: (self._directory / f"postgres-{server.port}.log").write_text(server.log))

    async def _addresses(self, name: str, resources: AsyncExitStack) -> tuple[str, str]:
        """Where a service finds NATS and its store."""
        return self.url, await self.witness.url_for(name)

    async def _strike(self, fault: Fault, load: Load) -> None:
        match fault.kind, fault.victims[0]:
            case "kill", "nats":
                await self._kill_nats_leader(load.probe)
            case kind, "postgres":
                await (self.postgres.kill() if kind == "kill" else self.postgres.stop())
                await asyncio.gather(load.probe(), self._start_postgres_after(fault.lasts_s))
            case "restart", _:
                await self._restart_each_broker(load.probe)
            case "kill", service:
                await self._kill(await self._at_work(service), load.probe)
            case _, service:
                await self._pause(await self._at_work(service), fault.lasts_s, load.probe)

    async def _at_work(self, service: str) -> str:
        if service == "broker":
            return next(self._next_broker)
        [active] = (await self.witness.holders()).keys() & ADAPTERS
        return active

    async def _kill(self, name: str, probe: Probe) -> None:
        """It stays dead until the others have done its work."""
        await self.services[name].kill()
        await probe()
        await self.services[name].spawn()

    async def _pause(self, name: str, least_s: float, probe: Probe) -> None:
        async def is_deposed() -> bool:
            return name not in await self.witness.holders()

        async def wake() -> None:
            await asyncio.sleep(least_s)
            await self.until(is_deposed, f"nobody took over from {name}")
            self.services[name].process.send_signal(signal.SIGCONT)

        self.services[name].process.send_signal(signal.SIGSTOP)
        await asyncio.gather(probe(), wake())

    async def _restart_each_broker(self, probe: Probe) -> None:
        for name in BROKERS:
            status, _ = await asyncio.gather(self.services[name].stop(), probe())
            if status:
                raise Broken(f"{name} answered SIGTERM with status {status}")
            await self.services[name].spawn()
            await self._settled()

    async def _kill_nats_leader(self, probe: Probe) -> None:
        node = self.nats.nodes[await self.nats.leader(LOG)]
        node.process.kill()
        await node.process.wait()
        await probe()
        await node.start()
        await self.nats.leader(LOG)

    async def _start_postgres_after(self, down_s: float) -> None:
        await asyncio.sleep(down_s)
        await self.postgres.start()

    async def _settled(self) -> None:
        async def is_even() -> bool:
            holders = await self.witness.holders()
            shares = [holders.get(name, 0) for name in BROKERS]
            return sum(shares) == PARTITIONS and max(shares) - min(shares) <= 1 and bool(holders.keys() & ADAPTERS)

        services = self.services.values()
        await self.until(lambda: all("ready" in each.output for each in services), "a service did not start")
        await self.until(is_even, "the Brokers did not even out their shares")
