"""Waiting on conditions. The limits are generous: they end a test that hangs, and measure nothing."""

import asyncio
import inspect
import socket

PATIENCE_S = 60


async def eventually(probe, patience_s=PATIENCE_S):
    """Call `probe`, plain or async, until it returns something true, and return that."""
    deadline = asyncio.get_running_loop().time() + patience_s
    while True:
        found = probe()
        if found := await found if inspect.isawaitable(found) else found:
            return found
        assert asyncio.get_running_loop().time() < deadline, "the condition never held"
        await asyncio.sleep(0.02)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
