"""The `capbroker` command as real processes, to be killed and restarted."""

import asyncio
import os
import re
import signal
import sysconfig
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from subprocess import DEVNULL
from typing import IO, Self

CAPBROKER = Path(sysconfig.get_path("scripts")) / "capbroker"

Env = dict[str, str] | None

# Ends a wait that hangs, and measures nothing.
_PATIENCE_S = 60


class Process:
    """A command that keeps running. `async with` waits for `ready`, and ends by killing whatever is left.

        async with Process(tmp_path, "broker", "--nats", url, "--store", "broker.db") as broker:
            await broker.restart()

    It runs in `directory`. There, `<name>.out` has the last run's standard output, and `<name>.log` every run's log.
    """

    process: asyncio.subprocess.Process

    def __init__(self, directory: Path, *arguments: object, name: str | None = None, env: Env = None) -> None:
        self.directory = directory
        self.arguments = [str(each) for each in arguments]
        self.env = env
        self.program = [str(CAPBROKER)]
        self._output = directory / f"{name or arguments[0]}.out"
        self._log = self._output.with_suffix(".log")
        self._spawned = False

    async def __aenter__(self) -> Self:
        try:
            return await self.start()
        except BaseException:
            await self.kill()
            raise

    async def __aexit__(self, *error: object) -> None:
        await self.kill()

    @property
    def output(self) -> str:
        return self._output.read_text()

    @property
    def log(self) -> str:
        return self._log.read_text()

    @property
    def url(self) -> str:
        """The NATS URL of the ready line."""
        return str(re.findall(r"nats://\S+", self.output)[0])

    @property
    def http_url(self) -> str:
        return str(re.findall(r"http://[\d.:]+", self.output)[0])

    async def spawn(self) -> Self:
        """Start without waiting for `ready`."""
        with self._output.open("wb") as output, self._open_log() as log:
            self.process = await spawn(self.arguments, self.directory, self.env, DEVNULL, output, log, self.program)
        self._spawned = True
        return self

    async def start(self) -> Self:
        await self.spawn()
        async with asyncio.timeout(_PATIENCE_S):
            while "ready" not in self.output and self.process.returncode is None:
                await asyncio.sleep(0.02)
        assert "ready" in self.output, f"{self.arguments} ended with {self.process.returncode}:\n{self.log}"
        return self

    async def wait(self) -> int:
        return await asyncio.wait_for(self.process.wait(), _PATIENCE_S)

    async def stop(self, number: int = signal.SIGTERM) -> int:
        """Send the signal, and return the exit status."""
        self._signal(number)
        return await self.wait()

    async def kill(self) -> None:
        if self._spawned:
            await self.stop(signal.SIGKILL)

    async def restart(self) -> None:
        """SIGKILL, then the same command again."""
        await self.kill()
        await self.start()

    def _open_log(self) -> AbstractContextManager[IO[bytes]]:
        return self._log.open("ab")

    def _signal(self, number: int) -> None:
        if self.process.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.process.pid, number)


def environment(changes: Env = None) -> dict[str, str]:
    """This process's, less what would aim a command at the developer's own NATS or change its layout."""
    unwanted = re.compile("NATS_(?!SERVER$).*|FORCE_COLOR|TTY_COMPATIBLE|COLUMNS|PYTHONUNBUFFERED")
    kept = {name: value for name, value in os.environ.items() if not unwanted.fullmatch(name)}
    return kept | {"NATS_CONTEXT": ""} | (changes or {})


async def spawn(
    arguments: list[str],
    cwd: Path | None,
    env: Env,
    stdin: int,
    stdout: int | IO[bytes],
    stderr: int | IO[bytes],
    program: Sequence[str | Path] = (CAPBROKER,),
) -> asyncio.subprocess.Process:
    return await asyncio.create_subprocess_exec(
        *program, *arguments, cwd=cwd, env=environment(env), stdin=stdin, stdout=stdout, stderr=stderr
    )
