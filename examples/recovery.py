"""A controller that answers capability changes itself. Run it beside `capbroker up`: it drops the capacity too."""

import asyncio
import json
from pathlib import Path
from uuid import uuid4

from capbroker import Client, EventType, Refusal, State, Workflow


async def answer_changes(job: Workflow) -> None:
    async for event in job.events():
        options = event.detail.options
        if event.type is EventType.CAP_CHANGE and job.commitment.state is State.RECOVERING and options:
            if not all(options.values()):
                continue  # Nothing fits. Capacity may come back before the deadline.
            try:
                await job.adapt({phase: profiles[0] for phase, profiles in options.items()})
            except Refusal as refusal:
                print("not adapted:", refusal)  # Another cap_change follows while an option remains.


async def main() -> None:
    trajectory = json.loads(Path(__file__).with_name("inspection.json").read_text())
    key = f"job-{uuid4().hex[:8]}"

    async with Client() as client, await client.submit(trajectory, agent="robot-7", key=key) as job:
        answering = asyncio.create_task(answer_changes(job))
        await job.start()
        await job.phase("inspect")
        print("inspect runs on", (await job.applied()).enforcement.profile)

        await client.set_capacity({"uplink_mbps": 12})
        await job.until(lambda commitment: commitment.schedule[0].profile != "video-4k")
        print("after the drop, on", (await job.applied()).enforcement.profile)
        await job.done()
        await answering
        await client.set_capacity({"uplink_mbps": 100})


asyncio.run(main())
