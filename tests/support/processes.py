"""The `capbroker` command as real processes, to be killed, frozen and restarted."""

import asyncio
import os
import re
import signal
import sysconfig
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE, CompletedProcess

from tests.support.waiting import PATIENCE_S, eventually

CAPBROKER = Path(sysconfig.get_path("scripts")) / "capbroker"


class Process:
    """A command that keeps running. `async with` waits for `ready`, and ends by killing whatever is left.

        async with Process(tmp_path, "broker", "--nats", url, "--store", "broker.db") as broker:
            await broker.restart()

    It runs in `directory`. There, `<name>.out` has the last run's standard output, and `<name>.log` every run's log.
    """

    def __init__(self, directory, *arguments, name=None, env=None):
        self.directory = directory
        self.arguments = [str(each) for each in arguments]
        self.env = env
        self._output = directory / f"{name or arguments[0]}.out"
        self._log = self._output.with_suffix(".log")
        self.process = None

    async def __aenter__(self):
        try:
            return await self.start()
        except BaseException:
            await self.kill()
            raise

    async def __aexit__(self, *error):
        await self.kill()

    @property
    def output(self):
        return self._output.read_text()

    @property
    def log(self):
        return self._log.read_text()

    @property
    def url(self):
        """The NATS URL of the ready line."""
        return re.search(r"nats://\S+", self.output)[0]

    @property
    def http_url(self):
        return re.search(r"http://[\d.:]+", self.output)[0]

    async def spawn(self):
        """Start without waiting for `ready`."""
        with self._output.open("wb") as output, self._log.open("ab") as log:
            self.process = await _spawn(self.arguments, self.directory, self.env, DEVNULL, output, log)
        return self

    async def start(self):
        await self.spawn()
        await eventually(lambda: "ready" in self.output or self.process.returncode is not None)
        assert "ready" in self.output, f"{self.arguments} ended with {self.process.returncode}:\n{self.log}"
        return self

    async def wait(self):
        return await asyncio.wait_for(self.process.wait(), PATIENCE_S)

    async def stop(self, number=signal.SIGTERM):
        """Send the signal, and return the exit status."""
        self._signal(number)
        return await self.wait()

    async def kill(self):
        if self.process:
            await self.stop(signal.SIGKILL)

    async def restart(self):
        """SIGKILL, then the same command again."""
        await self.kill()
        await self.start()

    def freeze(self):
        self._signal(signal.SIGSTOP)

    def thaw(self):
        self._signal(signal.SIGCONT)

    def _signal(self, number):
        if self.process.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.process.pid, number)


async def capbroker(*arguments, stdin=b"", cwd=None, env=None):
    """Run a command to its end. The result has `returncode`, and `stdout` and `stderr` as text."""
    process = await _spawn([str(each) for each in arguments], cwd, env, PIPE, PIPE, PIPE)
    try:
        stdout, stderr = await asyncio.wait_for(process.communicate(stdin), 2 * PATIENCE_S)
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    return CompletedProcess(arguments, process.returncode, stdout.decode(), stderr.decode())


def environment(changes=None):
    """This process's, less what would aim a command at the developer's own NATS or change its layout."""
    unwanted = ("NATS_URL", "FORCE_COLOR", "TTY_COMPATIBLE", "COLUMNS", "PYTHONUNBUFFERED")
    return {name: value for name, value in os.environ.items() if name not in unwanted} | (changes or {})


async def _spawn(arguments, cwd, env, stdin, stdout, stderr):
    return await asyncio.create_subprocess_exec(
        CAPBROKER, *arguments, cwd=cwd, env=environment(env), stdin=stdin, stdout=stdout, stderr=stderr
    )
