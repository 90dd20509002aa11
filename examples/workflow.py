"""A whole workflow. Run it beside `capbroker up`."""

import asyncio
import json
from pathlib import Path
from uuid import uuid4

from capbroker import Client


async def main() -> None:
    # With "auto", the Broker itself falls back and upgrades. examples/recovery.py makes that choice by hand.
    trajectory = json.loads(Path(__file__).with_name("inspection.json").read_text()) | {"recovery": "auto"}
    key = f"job-{uuid4().hex[:8]}"

    async with Client() as client, await client.submit(trajectory, agent="robot-7", key=key) as job:
        await job.start()
        await job.applied()  # The network now carries the first phase's profile.
        for name in ("inspect", "report"):
            await job.phase(name)
            commitment = await job.applied()
            print(name, "runs on", commitment.enforcement.profile)
        await job.done()


asyncio.run(main())
