"""Lifecycles a second through `qos.api`, with NATS, Broker and adapter as separate processes.

A lifecycle is `submit`, `start` and `done`, each answered. Durability and logging are the defaults.
Run: python -m benchmarks.lifecycles
"""

import argparse
import asyncio
import json
import statistics
import time
from contextlib import AsyncExitStack
from itertools import count, product
from pathlib import Path
from tempfile import TemporaryDirectory

import uvloop

from capbroker.connection import Connection, connect
from capbroker_cli.nats_server import NatsServer
from evaluation.processes import Process
from tests.support.samples import inspection

SETTINGS = """
[domains.default]
capacity = { uplink_mbps = 1e9, downlink_mbps = 1e9 }
sim = { latency = "none" }
"""
KEYS = count()
TRAJECTORIES = {
    "one phase": json.dumps(inspection(phases=[{"name": "film", "profile": "video-hd", "duration_s": 300}])).encode(),
    "the example": json.dumps(inspection()).encode(),
}


async def throughput(connection: Connection, trajectory: bytes, clients: int, seconds: float) -> tuple[float, float]:
    """Lifecycles a second, and the median milliseconds of `submit`. Plain requests leave the cores to the services."""
    latencies, began = [], time.perf_counter()

    async def send(commitment_id: str, verb: str, body: bytes = b"") -> None:
        reply = await connection.request(f"qos.api.{commitment_id}.{verb}", body, 60, headers={"Request-Id": verb})
        assert reply.data.startswith(b'{"ok":true'), reply.data

    async def run(agent: str) -> None:
        while (sent := time.perf_counter()) < began + seconds:
            commitment_id = f"{agent}.job-{next(KEYS):07}"
            await send(commitment_id, "submit", trajectory)
            latencies.append(time.perf_counter() - sent)
            await send(commitment_id, "start")
            await send(commitment_id, "done")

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
        connection = await connect(nats.url, "benchmark")
        stack.push_async_callback(connection.close)
        for concurrent, (name, trajectory) in product((clients, 1), TRAJECTORIES.items()):
            runs = [await throughput(connection, trajectory, concurrent, seconds) for _ in range(repeats)]
            rates, latencies = zip(*runs, strict=True)
            print(
                f"{concurrent:3} clients, {name}: {statistics.median(rates):.0f} lifecycles/s"
                f" ({min(rates):.0f}-{max(rates):.0f}), submit p50 {statistics.median(latencies):.1f} ms"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=64)
    parser.add_argument("--seconds", type=float, default=6)
    parser.add_argument("--repeats", type=int, default=3)
    uvloop.run(main(**vars(parser.parse_args())))
