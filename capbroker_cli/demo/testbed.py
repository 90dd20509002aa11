"""Three network namespaces in a row: the devices, a gateway and a server. This process's own is the gateway's.

None has a name or a file, so each ends with its last process, however that ends.
"""

import asyncio
import json
import sys
from asyncio.subprocess import Process
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from subprocess import PIPE
from typing import NamedTuple

from capbroker.nats.connection import CannotStart
from capbroker_cli.demo import traffic
from capbroker_cli.demo.story import StoryBroke
from na_adapter.drivers.linux_tc import find_program

UPLINK, DOWNLINK = "to-server", "to-devices"


class Reading(NamedTuple):
    """What the server has received so far."""

    at: float
    stream_mbit: float
    flood_mbit: float


class Testbed(NamedTuple):
    sender: Process
    receiver: Process

    def offer(self, stream_mbps: float, flood_mbps: float) -> None:
        assert self.sender.stdin
        self.sender.stdin.write(f"{stream_mbps} {flood_mbps}\n".encode())

    async def read(self) -> Reading:
        assert self.receiver.stdout
        if not (line := await self.receiver.stdout.readline()) or self.sender.returncode is not None:
            raise StoryBroke("its sender or its receiver has ended")
        return Reading(*map(float, line.split()))


@asynccontextmanager
async def testbed() -> AsyncIterator[Testbed]:
    if any("UP" in each["flags"] for each in json.loads(await _ip("link show"))):
        raise CannotStart("this network namespace is in use; run `capbroker demo --packets`, which makes its own")
    await _ip("link set lo up")
    try:
        Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
    except OSError as error:
        raise CannotStart(f"its namespace may not forward packets ({error.strerror}); run it on a host") from None
    async with AsyncExitStack() as ends:
        sender = await _attach(ends, "send", DOWNLINK, "192.0.2.1", traffic.ROBOT, traffic.FLOODER)
        receiver = await _attach(ends, "receive", UPLINK, "198.51.100.1", traffic.SERVER)
        assert receiver.stdin
        receiver.stdin.write(b"\n")
        yield Testbed(sender, receiver)


async def _attach(ends: AsyncExitStack, role: str, interface: str, gateway: str, *addresses: str) -> Process:
    # In a session of its own, so that Ctrl-C reaches only the demo, which then stops all in order.
    command = "unshare", "--net", sys.executable, "-P", traffic.__file__, role
    process = await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE, start_new_session=True)
    ends.push_async_callback(_stop, process)
    assert process.stdout
    if not await process.stdout.readline():
        raise CannotStart("it cannot make a second network namespace")
    await _ip(
        f"link add name {interface} txqueuelen 100 type veth peer name eth0 netns {process.pid}",
        f"address add {gateway}/24 dev {interface}",
        f"link set {interface} up",
    )
    inside = [f"address add {each}/24 dev eth0" for each in addresses]
    await _ip(*inside, "link set eth0 up", f"route add default via {gateway}", beside=process)
    return process


async def _stop(process: Process) -> None:
    with suppress(ProcessLookupError):
        process.kill()
    await process.wait()


async def _ip(*commands: str, beside: Process | None = None) -> bytes:
    enter = ["nsenter", f"--target={beside.pid}", "--net"] if beside else []
    command = *enter, find_program("ip") or "ip", "-json", "-batch", "-"
    process = await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE, stderr=PIPE)
    shown, complaint = await process.communicate("\n".join([*commands, ""]).encode())
    if process.returncode:
        raise CannotStart(f"it cannot build its network: {' '.join(complaint.decode().split())}")
    return shown
