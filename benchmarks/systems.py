"""A system under test, and the two that run on NATS: the shipped stack and the bare relay."""

import asyncio
import os
import signal
import sys
from abc import ABC, abstractmethod
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

from benchmarks.doors import Door, nats_door
from benchmarks.programs import Program, cpu_s, memory_mib, send_signal
from capbroker_cli.hosting.nats_server import NatsServer
from evaluation.rig.processes import CAPBROKER

ROOT = Path(__file__).parents[1]
# Not the system's temporary folder, which may be in memory, where a synced commit costs nothing.
WORKSPACE = ROOT / ".venv" / "bench"
# The name under which this process's own CPU time is reported.
LOAD = "load"
ROOM_MBPS = 1e9
SERVICES = "broker", "adapter"


class System(ABC):
    """Runs inside `async with`, in a temporary directory, and answers from the moment that the block is entered."""

    directory: Path

    def __init__(self) -> None:
        self.programs: list[Program] = []
        self._resources = AsyncExitStack()

    @abstractmethod
    async def _start(self) -> None: ...

    @abstractmethod
    def door(self) -> AbstractAsyncContextManager[Door]: ...

    async def __aenter__(self) -> Self:
        async with self._resources:
            WORKSPACE.mkdir(parents=True, exist_ok=True)
            self.directory = Path(self._resources.enter_context(TemporaryDirectory(prefix="run-", dir=WORKSPACE)))
            await self._start()
            self._resources = self._resources.pop_all()
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._resources.aclose()

    def pids(self) -> dict[str, int]:
        return {program.name: program.process.pid for program in self.programs}

    def cpu_s(self) -> dict[str, float]:
        own = os.times()
        return {name: cpu_s(pid) for name, pid in self.pids().items()} | {LOAD: own.user + own.system}

    def memory_mib(self) -> dict[str, float]:
        return {name: memory_mib(pid) for name, pid in self.pids().items()}

    async def _run(self, name: str, *command: object, env: dict[str, str] | None = None) -> Program:
        return await self._keep(Program(name, self.directory, *command, env=env))

    async def _keep(self, program: Program) -> Program:
        self.programs.append(await self._resources.enter_async_context(program))
        return program


class OnNats(System):
    nats: NatsServer

    @abstractmethod
    async def _run_service(self, name: str) -> Program: ...

    def door(self) -> AbstractAsyncContextManager[Door]:
        return nats_door(self.nats.url)

    def pids(self) -> dict[str, int]:
        return super().pids() | {"NATS": self.nats.process.pid}

    async def _start(self) -> None:
        self.nats = await self._resources.enter_async_context(NatsServer(self.directory / "nats"))
        services = [await self._run_service(name) for name in SERVICES]
        await asyncio.gather(*(service.ready() for service in services))


class Stack(OnNats):
    """`capbroker broker` and `capbroker adapter` as shipped, with a simulated network that has room for everybody."""

    def __init__(self, *, latency: str = "none", retention_s: float | None = None, domain: str | None = None) -> None:
        """`domain` names one besides the default."""
        super().__init__()
        self._settings = f"broker.retention_s = {retention_s}" if retention_s else ""
        for name in filter(None, ("default", domain)):
            self._settings += f"""
                [domains.{name}]
                capacity = {{ uplink_mbps = {ROOM_MBPS}, downlink_mbps = {ROOM_MBPS} }}
                sim = {{ latency = "{latency}" }}
            """

    def store(self, service: str) -> Path:
        return self.directory / f"{service}.db"

    def store_mib(self, service: str) -> float:
        """With its write-ahead log."""
        return sum(each.stat().st_size for each in self.directory.glob(f"{service}.db*")) / 2**20

    def streams_bytes(self) -> int:
        """nats-server may replace a block by its compressed form at any moment."""
        while True:
            with suppress(FileNotFoundError):
                return sum(each.stat().st_size for each in self.nats.directory.rglob("*") if not each.is_dir())

    def service(self, kind: str, store: Path | str, name: str = "") -> Program:
        (settings := self.directory / f"{kind}.toml").write_text(self._settings)
        options = "--nats", self.nats.url, "--store", store, "--config", settings
        return Program(name or kind, self.directory, CAPBROKER, kind, *options)

    def freeze(self) -> None:
        """Keep it off the cores while another is measured."""
        self._signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self._signal(signal.SIGCONT)

    async def kill_services(self) -> None:
        await asyncio.gather(*(program.kill() for program in self.programs))

    async def spawn_services(self) -> None:
        await asyncio.gather(*(program.spawn() for program in self.programs))

    async def __aexit__(self, *error: object) -> None:
        self.thaw()  # A frozen NATS would not hear that it is to stop.
        await super().__aexit__(*error)

    def _signal(self, number: signal.Signals) -> None:
        for pid in self.pids().values():
            send_signal(pid, number)

    async def _run_service(self, name: str) -> Program:
        return await self._keep(self.service(name, self.store(name)))


class Relay(OnNats):
    async def _run_service(self, name: str) -> Program:
        command = sys.executable, "-m", "benchmarks.relay", name, self.nats.url
        return await self._run(name, *command, env={"PYTHONPATH": str(ROOT)})
