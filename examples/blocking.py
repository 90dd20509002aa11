"""The client in a controller that has no asyncio of its own. Run it beside `capbroker up`."""

import json
import time
from pathlib import Path
from uuid import uuid4

from capbroker.sync import Client

trajectory = json.loads(Path(__file__).with_name("inspection.json").read_text())
trajectory |= {
    "recovery": "auto",  # The Broker answers capability changes, which a blocked controller could not.
    "heartbeat_s": 10,  # The client's own thread sends the heartbeats, however long the work blocks.
}
key = f"job-{uuid4().hex[:8]}"

with Client() as client, client.submit(trajectory, agent="robot-7", key=key) as job:
    job.start()
    for index, phase in enumerate(trajectory["phases"]):
        if index:
            job.phase(phase["name"])
        print(phase["name"], "runs on", job.applied(timeout_s=30).enforcement.profile)
        time.sleep(0.1)  # The robot's own work.
    job.done()
