"""`capbroker demo --packets`: moves into a new network namespace, and plays the packet story there."""

import asyncio
import csv
import logging
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NoReturn

from capbroker import Client, Refusal
from capbroker.nats.connection import CannotStart
from capbroker_cli.demo.packet_story import DOMAIN, PacketStory, Sample
from capbroker_cli.demo.story import StoryBroke
from capbroker_cli.demo.testbed import testbed
from capbroker_cli.demo.timeline import Timeline
from capbroker_cli.hosting.host import Host
from capbroker_cli.hosting.settings import Settings
from capbroker_cli.output.outcome import reporting
from capbroker_cli.output.terminal import fail
from capbroker_cli.running import run, until_stopped
from capbroker_runtime.telemetry.logs import configure_logging
from na_adapter.drivers.linux_tc import find_program

_PATIENCE_S = 90
_PACKAGES = {"unshare": "util-linux", "nsenter": "util-linux", "ip": "iproute2", "tc": "iproute2"}
# The first needs no rights. The second is for root, where user namespaces are switched off.
_WAYS = (["unshare", "--user", "--map-root-user", "--net"], ["unshare", "--net"])


def run_in_namespaces(samples: Path | None) -> NoReturn:
    for program, package in _PACKAGES.items():
        if not find_program(program):
            fail(f"this demo needs Linux, and the program `{program}`; install {package}")
    for way in _WAYS:
        tried = subprocess.run([*way, find_program("ip") or "ip", "link", "set", "lo", "up"], capture_output=True)
        if tried.returncode == 0:
            os.execvp(way[0], [*way, sys.executable, "-P", "-m", __name__, *([str(samples)] if samples else [])])
    fail(
        f"this demo needs network namespaces, which are not allowed here ({tried.stderr.decode().strip()});"
        " run it as root, and outside a container"
    )


def _main(samples: Path | None) -> None:
    configure_logging(logging.ERROR)
    _write(samples, [])  # A bad path shows before the run.
    with reporting(), TemporaryDirectory(prefix="capbroker-demo-") as directory:
        try:
            run(until_stopped(_host(Path(directory), samples)))
        except (StoryBroke, Refusal, CannotStart) as error:
            fail(f"the demo failed: {error}")


async def _host(directory: Path, samples: Path | None) -> None:
    async with testbed() as bed, Host(Settings(domains={"default": DOMAIN})) as host:

        async def play() -> None:
            async with Client(await host.start_stack(directory, port=0)) as client:
                story = PacketStory(client, bed, Timeline())
                try:
                    async with asyncio.timeout(_PATIENCE_S):
                        await story.play()
                except TimeoutError:
                    raise StoryBroke(f"it did not end in {_PATIENCE_S} s") from None
                finally:
                    _write(samples, story.samples)

        await host.supervise(play())


def _write(path: Path | None, samples: list[Sample]) -> None:
    if path:
        try:
            with path.open("w", newline="") as file:
                csv.writer(file).writerows([Sample._fields, *samples])
        except OSError as error:
            fail(f"cannot write {path}: {error.strerror}; name another --samples")


if __name__ == "__main__":
    _main(Path(sys.argv[1]) if sys.argv[1:] else None)
