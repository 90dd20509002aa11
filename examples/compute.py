"""Bandwidth and a share of a GPU in one commitment. Run it beside `capbroker up --config examples/compute.toml`."""

import asyncio
from uuid import uuid4

from capbroker import Client

TRAJECTORY = {
    "workflow_id": "find-flaws",
    "device": {"ipv4": "10.45.0.2"},
    "recovery": "auto",
    "phases": [
        {
            "name": "detect",
            "profile": "detect-edge",
            "duration_s": 120,
            "fallbacks": [{"profile": "detect-onboard", "duration_s": 300}],
        },
        {"name": "grade", "profile": "analyse", "duration_s": 30},
    ],
}


async def main() -> None:
    async with Client() as client, await client.submit(TRAJECTORY, agent="robot-7", key=uuid4().hex[:8]) as job:
        await job.start()
        print("detect runs on", (await job.applied()).enforcement.profile)

        await client.set_capacity({"gpu": 0.25})
        await job.until(lambda commitment: commitment.schedule[0].profile != "detect-edge")
        print("with a quarter of the GPU, on", (await job.applied()).enforcement.profile)

        await job.phase("grade")
        print("grade runs on", (await job.applied()).enforcement.profile)
        await job.done()
        await client.set_capacity({"gpu": 1})


asyncio.run(main())
