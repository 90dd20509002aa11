"""The processes under test, and what Linux's /proc says that they use."""

import asyncio
import os
import signal
import socket
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, STDOUT
from typing import Self

from evaluation.rig.processes import environment

_TICKS_PER_S = os.sysconf("SC_CLK_TCK")
_PAGE_MIB = os.sysconf("SC_PAGE_SIZE") / 2**20
# Ends a wait that hangs, and measures nothing.
_PATIENCE_S = 180


class CannotRun(Exception):
    """A system cannot be measured on this machine. The message says why."""


class Program:
    """Runs in `directory`, with its output in `<name>.log`. `async with` ends by killing it and its children."""

    process: asyncio.subprocess.Process

    def __init__(self, name: str, directory: Path, *command: object, env: Mapping[str, str] | None = None) -> None:
        self.name = name
        self._command = [str(each) for each in command]
        self._env = environment(dict(env or {}))
        self._log = directory / f"{name}.log"

    async def __aenter__(self) -> Self:
        await self.spawn()
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.kill()

    async def spawn(self) -> None:
        with self._log.open("wb") as log:
            self.process = await asyncio.create_subprocess_exec(
                *self._command, cwd=self._log.parent, env=self._env, stdin=DEVNULL, stdout=log, stderr=STDOUT
            )

    async def kill(self) -> None:
        if self.process.returncode is None:
            send_signal(self.process.pid, signal.SIGKILL)
        await self.process.wait()

    async def until(self, is_ready: Callable[[], Awaitable[bool]]) -> None:
        """A probe that cannot connect counts as a no."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE_S):
                while self.process.returncode is None:
                    with suppress(OSError, EOFError):
                        if await is_ready():
                            return
                    await asyncio.sleep(0.05)
        last_line = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
        raise CannotRun(f"{self.name} did not start: {last_line[:300]}")

    async def ready(self, sign: bytes = b" ready") -> None:
        async def has_said_so() -> bool:
            return sign in self._log.read_bytes()

        await self.until(has_said_so)


def cpu_s(pid: int) -> float:
    """User and system time so far, with that of its children."""
    return sum(int(fields[11]) + int(fields[12]) for fields in _stats(pid)) / _TICKS_PER_S


def memory_mib(pid: int) -> float:
    """Resident now, with its children."""
    return sum(int(fields[21]) for fields in _stats(pid)) * _PAGE_MIB


def peak_memory_mib(pid: int) -> float:
    """The most that has been resident since it started."""
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def send_signal(pid: int, number: signal.Signals) -> None:
    for member in _family(pid):
        with suppress(ProcessLookupError):
            os.kill(member, number)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def _stats(pid: int) -> Iterator[list[str]]:
    """The fields of proc_pid_stat(5) that follow the command's name."""
    for member in _family(pid):
        with suppress(FileNotFoundError, ProcessLookupError):
            yield Path(f"/proc/{member}/stat").read_text().rpartition(")")[2].split()


def _family(pid: int) -> list[int]:
    children = []
    for thread in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(FileNotFoundError, ProcessLookupError):
            children += thread.read_text().split()
    return [pid, *(member for child in children for member in _family(int(child)))]
