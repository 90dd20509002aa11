"""The client in a controller that has no asyncio of its own. Run it beside `capbroker up`."""

import asyncio
import json
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from threading import Thread
from uuid import uuid4

from capbroker import Client

# The loop has a thread of its own, so that the connection and any heartbeats go on however long the controller blocks.
loop = asyncio.new_event_loop()
Thread(target=loop.run_forever, daemon=True).start()


def wait(call, timeout_s=None):
    """`await`, from any other thread."""
    return asyncio.run_coroutine_threadsafe(asyncio.wait_for(call, timeout_s), loop).result()


@contextmanager
def using(manager):
    """`async with`, likewise."""
    entered = wait(manager.__aenter__())
    try:
        yield entered
    finally:
        wait(manager.__aexit__(*sys.exc_info()))


# With "auto" the Broker answers capability changes, which a blocked controller could not.
trajectory = json.loads(Path(__file__).with_name("inspection.json").read_text()) | {"recovery": "auto"}
key = f"job-{uuid4().hex[:8]}"

with using(Client()) as client, using(wait(client.submit(trajectory, agent="robot-7", key=key))) as job:
    for index, phase in enumerate(trajectory["phases"]):
        wait(job.phase(phase["name"]) if index else job.start())
        print(phase["name"], "runs on", wait(job.applied(), timeout_s=30).enforcement.profile)
        time.sleep(0.1)  # The robot's own work.
    wait(job.done())
