"""Lifecycles a second through `qos.api`, with NATS, Broker and adapter as separate processes.

A lifecycle is `submit`, `start` and `done`, each answered. Durability and logging are the defaults.
Run: python -m benchmarks.lifecycles
"""

import argparse
import asyncio
import statistics
import time
from contextlib import AsyncExitStack
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import uvloop

from capbroker import Client
from capbroker_cli.nats_server import NatsServer
from tests.support.processes import Process
from tests.support.samples import inspection

SETTINGS = """
[domains.default]
capacity = { uplink_mbps = 1e9, downlink_mbps = 1e9 }
sim = { latency = "none" }
"""
KEYS = count()


async def throughput(client: Client, clients: int, seconds: float) -> tuple[float, float]:
    """Lifecycles a second, and the median milliseconds of `submit`."""
    trajectory, latencies, began = inspection(), [], time.perf_counter()

    async def run(agent: str) -> None:
        while (sent := time.perf_counter()) < began + seconds:
            job = await client.submit(trajectory, agent=agent, key=f"job-{next(KEYS)}")
            latencies.append(time.perf_counter() - sent)
            await job.start()
            await job.done()

    await asyncio.gather(*(run(f"robot-{number}") for number in range(clients)))
    return len(latencies) / (time.perf_counter() - began), statistics.median(latencies) * 1000


async def main(clients: int, seconds: float, repeats: int) -> None:
    async with AsyncExitStack() as stack:
        directory = Path(stack.enter_context(TemporaryDirectory()))
        (directory / "settings.toml").write_text(SETTINGS)
        nats = await stack.enter_async_context(NatsServer(directory / "nats"))
        for name in ("adapter", "broker"):
            arguments = "--nats", nats.url, "--store", f"{name}.db", "--config", "settings.toml"
            await stack.enter_async_context(Process(directory, name, *arguments))
        client = await stack.enter_async_context(Client(nats.url))
        for concurrent in (clients, 1):
            rates, latencies = zip(
                *[await throughput(client, concurrent, seconds) for _ in range(repeats)], strict=True
            )
            print(
                f"{concurrent:3} clients: {statistics.median(rates):.0f} lifecycles/s"
                f" ({min(rates):.0f}-{max(rates):.0f}), submit p50 {statistics.median(latencies):.1f} ms"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=64)
    parser.add_argument("--seconds", type=float, default=6)
    parser.add_argument("--repeats", type=int, default=3)
    uvloop.run(main(**vars(parser.parse_args())))
