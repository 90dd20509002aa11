"""The `capbroker` command as a real process."""

import asyncio
from subprocess import PIPE, CompletedProcess

from evaluation.rig.processes import CAPBROKER, Process, environment, spawn
from tests.support.waiting import PATIENCE_S

__all__ = ["CAPBROKER", "Process", "capbroker", "environment"]


async def capbroker(*arguments, stdin=b"", cwd=None, env=None):
    """Run a command to its end. The result has `returncode`, and `stdout` and `stderr` as text."""
    process = await spawn([str(each) for each in arguments], cwd, env, PIPE, PIPE, PIPE)
    try:
        stdout, stderr = await asyncio.wait_for(process.communicate(stdin), 2 * PATIENCE_S)
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    return CompletedProcess(arguments, process.returncode, stdout.decode(), stderr.decode())
