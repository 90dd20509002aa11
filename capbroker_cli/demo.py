"""`capbroker demo`: the story, on a stack of its own that leaves nothing behind."""

import asyncio
import logging
import sys
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

from capbroker import Client, Refusal
from capbroker.connection import CannotStart
from capbroker.logs import configure_logging
from capbroker_cli.host import Host
from capbroker_cli.outcome import reporting
from capbroker_cli.running import run, until_stopped
from capbroker_cli.settings import Settings
from capbroker_cli.story import Story, StoryBroke
from capbroker_cli.terminal import fail
from capbroker_cli.timeline import Timeline
from na_adapter.settings import DomainSettings

# The first envelope expires while the story runs.
_SETTINGS = Settings(domains={"default": DomainSettings(envelope_ttl_s=6)})
_PATIENCE_S = 60

_INTRODUCTION = (
    "A robot inspects a weld in three phases, and each needs its own QoS profile from a 5G network. The network"
    " publishes what it can carry, as an envelope. The Broker turns the robot's plan into a commitment, and keeps"
    " the two in step. NATS, Broker and adapter are real here; the network is simulated, with delays measured on a"
    " real one."
)


def run_demo() -> None:
    with redirect_stderr(StringIO()) as warnings:
        configure_logging(logging.WARNING)
    with reporting(), TemporaryDirectory(prefix="capbroker-demo-") as directory:
        try:
            run(_host(Path(directory)))
        except (StoryBroke, Refusal, CannotStart) as error:
            sys.stderr.write(warnings.getvalue())
            fail(f"the demo failed: {error}")


async def _host(directory: Path) -> None:
    async with Host(_SETTINGS) as host:
        await until_stopped(host.supervise(_play(host, directory)))


async def _play(host: Host, directory: Path) -> None:
    timeline = Timeline()
    timeline.say("Capability Broker", "bold")
    timeline.say(_INTRODUCTION)
    url = await host.start_stack(directory, port=0)
    try:
        async with asyncio.timeout(_PATIENCE_S), Client(url) as client, client.watch() as events:
            await Story(client, events, timeline).play()
    except TimeoutError:
        raise StoryBroke(f"it did not end in {_PATIENCE_S} s") from None
    timeline.say("")
    timeline.say("Next: start `capbroker up`, and run `capbroker simulate` beside it.")
