"""From the hall to the yard and back. Run it beside `capbroker up --config examples/domains.toml`."""

import asyncio
import json
from pathlib import Path
from uuid import uuid4

from capbroker import Client, Commitment


def show(commitment: Commitment) -> None:
    print(commitment.phase, "runs in the", commitment.domain, "on", commitment.enforcement.profile)


async def main() -> None:
    trajectory = json.loads(Path(__file__).with_name("handover.json").read_text())
    key = f"job-{uuid4().hex[:8]}"

    async with Client() as client, await client.submit(trajectory, agent="truck-3", key=key) as job:
        await job.start()
        show(await job.applied())
        await job.phase("cross")  # The hall keeps its flow until the yard has applied its own.
        show(await job.applied())

        await client.set_capacity({"uplink_mbps": 5}, domain="yard")
        await job.until(lambda commitment: commitment.schedule[0].profile != "video-hd")
        show(await job.applied())  # Slower, so the hall has booked `dock` for later.

        await job.phase("dock")
        show(await job.applied())
        await job.done()
        await client.set_capacity({"uplink_mbps": 20}, domain="yard")


asyncio.run(main())
