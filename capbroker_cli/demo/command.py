"""Runs the story or the factory, on a stack of its own that leaves nothing behind."""

import asyncio
import logging
import sys
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

from capbroker import Client, Refusal
from capbroker.nats.connection import CannotStart
from capbroker_cli.demo.factory import factory_settings, keep_busy
from capbroker_cli.demo.story import Story, StoryBroke
from capbroker_cli.demo.timeline import Timeline
from capbroker_cli.hosting.host import Host
from capbroker_cli.hosting.settings import Settings
from capbroker_cli.output.outcome import reporting
from capbroker_cli.output.terminal import fail
from capbroker_cli.running import run, until_stopped
from capbroker_runtime.telemetry.logs import configure_logging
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


def run_demo(console_port: int | None = None) -> None:
    # The factory runs without end, and its refusals are all in the console.
    with redirect_stderr(StringIO()) as warnings:
        configure_logging(logging.WARNING if console_port is None else logging.ERROR)
    with reporting(), TemporaryDirectory(prefix="capbroker-demo-") as directory:
        try:
            run(_host(Path(directory), console_port))
        except (StoryBroke, Refusal, CannotStart) as error:
            sys.stderr.write(warnings.getvalue())
            fail(f"the demo failed: {error}")


async def _host(directory: Path, console_port: int | None) -> None:
    async with Host(_SETTINGS if console_port is None else factory_settings()) as host:
        work = _play(host, directory) if console_port is None else _show_factory(host, directory, console_port)
        await until_stopped(host.supervise(work))


async def _show_factory(host: Host, directory: Path, port: int) -> None:
    console = await host.start_http(port, console=True)
    url = await host.start_stack(directory, port=0)
    print(f"The console is ready on {console}/#/?window=120 and NATS on {url}")
    print("Robots work in a hall and its yard. The hall's uplink drops once a minute. Ctrl-C ends it.", flush=True)
    host.count_as_ready()
    async with Client(url) as client:
        await keep_busy(client)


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
    timeline.say("Next: watch a busy factory with `capbroker demo --console`, or start your own `capbroker up`.")
