"""A whole workflow. Run it beside `capbroker up`."""

import asyncio
import json
from pathlib import Path
from uuid import uuid4

from capbroker import Client


async def main() -> None:
    trajectory = json.loads(Path(__file__).with_name("inspection.json").read_text())
    key = f"job-{uuid4().hex[:8]}"

    trajectory |= {
        "elastic": True,  # Be promised the last fallbacks, and run on the best profiles that there is room for.
        "start_within_s": 300,  # In a full cell, wait this long for a turn.
        "recovery_timeout_s": 120,  # Stand this long without QoS before giving up.
        "heartbeat_s": 10,  # Take as long as the work takes, but free the network if this program dies.
    }
    async with Client() as client, await client.submit(trajectory, agent="robot-7", key=key) as job:
        await job.start()
        await job.applied()  # The network now carries the first phase's profile.
        for name in ("inspect", "report"):
            await job.phase(name)
            commitment = await job.applied()
            print(name, "runs on", commitment.enforcement.profile)
        await job.done()


asyncio.run(main())
