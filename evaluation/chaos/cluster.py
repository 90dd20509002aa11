"""The three processes, the harm that can be done to them, and a supervisor that restarts only what it has killed."""

import asyncio
import resource
import signal
import sqlite3
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    AsyncExitStack,
    asynccontextmanager,
    closing,
    nullcontext,
    suppress,
)
from pathlib import Path
from subprocess import PIPE, Popen
from typing import IO, Any

from capbroker.nats.connection import CannotStart
from capbroker_cli.hosting.nats_server import NatsServer
from evaluation.chaos.cell import ENVELOPE_TTL_S
from evaluation.chaos.launched import Launched
from evaluation.chaos.load import Load
from evaluation.chaos.schedule import SERVICES, Fault
from evaluation.chaos.set_up import Broken, SetUp
from evaluation.rig.rig import query

_PILE_UP_S = 0.5


class _Service(Launched):
    """Logs through a pipe, since the limit that fills its store would also hit a log file."""

    def __init__(self, directory: Path, name: str, url: str) -> None:
        super().__init__(directory, name, "--nats", url, "--store", f"{name}.db")
        self.store = directory / f"{name}.db"
        with self._log.open("ab") as log:
            self.relay = Popen(["cat"], stdin=PIPE, stdout=log)

    def will_log(self, text: str) -> Callable[[], bool]:
        """A probe that holds once the text has been logged after this call."""
        start = self._log.stat().st_size

        def has_logged() -> bool:
            with self._log.open("rb") as log:
                log.seek(start)
                return text.encode() in log.read()

        return has_logged

    def _open_log(self) -> AbstractContextManager[IO[bytes]]:
        assert self.relay.stdin
        return nullcontext(self.relay.stdin)


class Cluster(SetUp):
    def __init__(self, directory: Path) -> None:
        super().__init__(directory)
        self.nats = NatsServer(directory / "nats")
        self._services: dict[str, _Service] = {}

    @property
    def url(self) -> str:
        return self.nats.url

    async def _open(self, resources: AsyncExitStack) -> None:
        await resources.enter_async_context(self.nats)
        for name in SERVICES:
            service = self.services[name] = self._services[name] = _Service(self._directory, name, self.nats.url)
            resources.enter_context(service.relay)
            resources.push_async_callback(service.kill)
        await self._start(SERVICES)

    async def ride_out(self, fault: Fault, load: Load) -> float:
        """The seconds from the fault's end until a new robot is admitted."""
        match fault.kind:
            case "expiry":
                await self._let_the_envelope_expire(load)
            case "clock":
                await self._step_the_clock(fault, load)
            case _:
                await self.strike(fault)
        return await self.admission(load, str(fault))

    async def strike(self, fault: Fault) -> None:
        """Return when the fault is over."""
        harms: dict[str, Callable[..., AbstractAsyncContextManager[None]]] = {
            "kill": self._killed,
            "pause": self._paused,
            "wipe": self._wiped,
            "full": self._full,
            "locked": self._locked,
        }
        self.check_alive()
        async with harms[fault.kind](*fault.victims):
            await asyncio.sleep(fault.lasts_s)

    async def query(self, sql: str) -> list[Any]:
        return query(self._services["broker"].store, sql)

    def statuses(self) -> dict[str, int | None]:
        return {"nats": self.nats.process.returncode} | super().statuses()

    async def _let_the_envelope_expire(self, load: Load) -> None:
        async with AsyncExitStack() as outage, load.tempting():
            await outage.enter_async_context(self._killed("adapter"))
            await asyncio.sleep(ENVELOPE_TTL_S + _PILE_UP_S)

    async def _step_the_clock(self, fault: Fault, load: Load) -> None:
        """Once the clock is right again, an envelope from the wrong time must not outlive the adapter."""
        for off_s in fault.step_s, 0:
            for name in fault.victims:
                self.services[name].set_clock(off_s)
            await asyncio.sleep(fault.lasts_s)
        await self.admission(load, str(fault))
        await self._let_the_envelope_expire(load)

    @asynccontextmanager
    async def _killed(self, *names: str) -> AsyncIterator[None]:
        self._signal(names, signal.SIGKILL)
        for name in names:
            if (status := await self._process(name).wait()) != -signal.SIGKILL:
                raise Broken(f"{name} exited by itself, with status {status}")
        yield
        await self._start(names)

    @asynccontextmanager
    async def _paused(self, *names: str) -> AsyncIterator[None]:
        self._signal(names, signal.SIGSTOP)
        try:
            yield
        finally:
            self._signal(names, signal.SIGCONT)

    @asynccontextmanager
    async def _wiped(self, *names: str) -> AsyncIterator[None]:
        """The services among the victims die first, so that the wipe destroys messages that they have not read."""
        async with self._killed(*(name for name in names if name in SERVICES)):
            await asyncio.sleep(_PILE_UP_S)
            async with self._killed("nats"):
                self.wiped.append(self.nats.directory.rename(self._directory / f"nats-wiped-{len(self.wiped) + 1}"))
                yield

    @asynccontextmanager
    async def _full(self, name: str) -> AsyncIterator[None]:
        """The kernel refuses each write to a file. SQLite calls that an I/O error, since it is EFBIG and not ENOSPC."""
        pid, noticed = self._process(name).pid, self._services[name].will_log('"disk I/O error"')
        limits = resource.prlimit(pid, resource.RLIMIT_FSIZE)
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, limits[1]))
        await self.until(noticed, f"{name} did not report its full store")
        yield
        self.check_alive()
        resource.prlimit(pid, resource.RLIMIT_FSIZE, limits)

    @asynccontextmanager
    async def _locked(self, name: str) -> AsyncIterator[None]:
        service = self._services[name]
        noticed = service.will_log('"database is locked"')
        with closing(sqlite3.connect(service.store, timeout=0, isolation_level=None)) as intruder:
            await self.until(lambda: _takes_lock(intruder), f"the store of {name} could not be locked")
            await self.until(noticed, f"{name} did not report its locked store")
            yield

    async def _start(self, names: Sequence[str]) -> None:
        """NATS goes first, since a service refuses to start without it."""
        try:
            if "nats" in names:
                await self.nats.start()
        except CannotStart as error:
            raise Broken(str(error)) from None
        services = [await self.services[name].spawn() for name in names if name in SERVICES]
        await self.until(lambda: all("ready" in each.output for each in services), "a service did not start")

    def _process(self, name: str) -> asyncio.subprocess.Process:
        return self.nats.process if name == "nats" else self.services[name].process

    def _signal(self, names: Sequence[str], number: int) -> None:
        for name in names:
            with suppress(ProcessLookupError):
                self._process(name).send_signal(number)


def _takes_lock(connection: sqlite3.Connection) -> bool:
    with suppress(sqlite3.OperationalError):
        connection.execute("BEGIN IMMEDIATE")
    return connection.in_transaction
