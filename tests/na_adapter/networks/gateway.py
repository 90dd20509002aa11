"""The real kernel, in a network namespace of the test's own, with the controls of a stand-in.

The adapter finds a `tc` on its path that hands each batch over to here. The real `tc` then runs it in the namespace,
unless the test has set up a fault. What is in force is read from the kernel, with none of the driver's code.
"""

import asyncio
import os
import re
import subprocess
import sys
from collections import defaultdict, deque
from contextlib import suppress
from ipaddress import ip_address
from secrets import token_hex
from subprocess import PIPE

import pytest

from na_adapter.drivers.linux_tc import find_program
from na_adapter.settings import DomainSettings
from tests.na_adapter.networks.standins.server import Call, Fault, Server
from tests.support.namespaces import UNSHARE, require_namespaces

_RELAY = """#!{python} -IS
import _socket, sys
link = _socket.socket(_socket.AF_UNIX)
link.connect({address!r})
link.sendall(sys.stdin.buffer.read() + b"\\0")
status, shown, complaint = b"".join(iter(lambda: link.recv(65536), b"")).decode().split("\\0")
sys.stdout.write(shown)
sys.stderr.write(complaint)
sys.exit(int(status))
"""
_RATES = {name: (each["uplink_mbps"], each["downlink_mbps"]) for name, each in DomainSettings().profiles.items()}
_UNITS = {"": 1e-6, "K": 1e-3, "M": 1, "G": 1e3}


class Gateway:
    hold, count, _answer = Server.hold, Server.count, Server._answer

    def __init__(self, directory):
        require_namespaces()
        # No interface of the machine has such a name.
        self.uplink, self.downlink = f"up-{token_hex(4)}", f"down-{token_hex(4)}"
        self.calls, self.faults, self.broken, self.refused = [], defaultdict(deque), {}, set()
        # A command to run the adapter's `tc` under, and what to replace in its batches.
        self.under, self.rewrite = (), ("", "")
        self._directory, self._tc, self._ip = directory, find_program("tc"), find_program("ip")
        self._gates, self._serving = [], set()
        self.is_loss_reported, self._is_taken = lambda: False, False

    async def __aenter__(self):
        self._holder = subprocess.Popen([*UNSHARE, "sh", "-c", "echo; exec cat"], stdin=PIPE, stdout=PIPE)
        assert self._holder.stdout.readline() == b"\n"
        self._enter = "nsenter", f"--target={self._holder.pid}", "--user", "--net", "--preserve-credentials"
        await self.plug()
        relay = self._directory / "bin" / "tc"
        relay.parent.mkdir()
        address = str(relay.parent / "s")
        relay.write_text(_RELAY.format(python=sys.executable, address=address))
        relay.chmod(0o700)
        self._server = await asyncio.start_unix_server(self._serve, address, limit=2**24)
        self._patch = pytest.MonkeyPatch()
        self._patch.setenv("PATH", str(relay.parent), prepend=os.pathsep)
        return self

    async def __aexit__(self, *error):
        self._patch.undo()
        self._server.close()
        for gate in self._gates:
            gate.set()
        await asyncio.gather(*self._serving)
        self._holder.communicate()

    def run(self, *command, script=None):
        done = subprocess.run([*self._enter, *command], input=script, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def tc(self, *commands):
        return self.run(self._tc, "-s", "-batch", "-", script="\n".join([*commands, ""]))

    def ip(self, *commands):
        return self.run(self._ip, "-batch", "-", script="\n".join([*commands, ""]))

    async def plug(self):
        for name in self.uplink, self.downlink:
            self.ip(f"link add name {name} type veth peer name {name}p", f"link set {name}p up", f"link set {name} up")

    async def unplug(self):
        self.ip(f"link del {self.uplink}", f"link del {self.downlink}")

    def garble(self, operation, status=None):
        """Carry out the next such batch, and end as if killed."""
        self.faults[operation].append(Fault("before", (137, "", "")))

    def forget(self):
        self.tc(f"qdisc del dev {self.uplink} root", f"qdisc del dev {self.downlink} root")

    async def terminate(self):
        """Somebody else takes the uplink, until the adapter has reported that."""
        self.tc(f"qdisc replace dev {self.uplink} root handle 1: pfifo")
        self._is_taken = True

    def classes(self, interface):
        """For each class, its rate in Mbit/s and the packets that it has sent."""
        pattern = r"class htb cab:(\w+) .*?rate (\d+)(\w?)bit.*\n Sent \d+ bytes (\d+) pkt"
        found = re.findall(pattern, self.tc(f"class show dev {interface}"))
        return {name: (round(int(rate) * _UNITS[unit], 6), int(sent)) for name, rate, unit, sent in found}

    def flows(self, interface):
        return {name: each for name, each in self.classes(interface).items() if int(name, 16) >= 0x10}

    @property
    def link_rates(self):
        return tuple(self.classes(each).get("1", [None])[0] for each in (self.uplink, self.downlink))

    @property
    def held(self):
        return len(self.flows(self.uplink).keys() | self.flows(self.downlink).keys())

    def in_force(self, device):
        up, down = self._rates_of(device, self.uplink, (12, 8)), self._rates_of(device, self.downlink, (16, 24))
        rates = [(up.get(each), down.get(each)) for each in sorted(up.keys() | down.keys())]
        return [next((name for name in _RATES if _RATES[name] == each), each) for each in rates]

    def _rates_of(self, device, interface, offsets):
        address = ip_address(device)
        words, first = re.findall("." * 8, address.packed.hex()), offsets[address.version == 6]
        keys = [f"match {word}/ffffffff at {first + 4 * n}" for n, word in enumerate(words)]
        filters = self.tc(f"filter show dev {interface}").split("filter ")
        names = {re.search(r"flowid cab:(\w+)", each)[1] for each in filters if all(key in each for key in keys)}
        return {name: rate for name, (rate, _) in self.flows(interface).items() if name in names}

    async def _serve(self, reader, writer):
        self._serving.add(asyncio.current_task())
        with suppress(ConnectionError, asyncio.IncompleteReadError):
            script = (await reader.readuntil(b"\0"))[:-1].decode()
            operation = _operation(script)
            self.calls.append(Call("tc", "", {}, {}, script.encode(), operation))
            answer = await self._answer(operation, lambda: self._carry_out(script))
            writer.write("\0".join(map(str, answer)).encode())
        writer.close()

    async def _carry_out(self, script):
        if self._is_taken and self.is_loss_reported():
            self._is_taken = False
            self.tc(f"qdisc del dev {self.uplink} root")
        for profile in self.refused:  # The kernel takes no class without a rate.
            script = script.replace(f" rate {_RATES[profile][0] * 10**6:.0f}bit", " rate 0bit")
        command = *self._enter, *self.under, self._tc, "-batch", "-"
        done = subprocess.run(command, input=script.replace(*self.rewrite), capture_output=True, text=True)
        return done.returncode, done.stdout, done.stderr


def _operation(script):
    for operation, pattern in (
        ("read", " show "),
        ("create", r"flowid cab:\w\w"),
        ("delete", "class del"),
        ("change", r"replace .* classid cab:\w\w"),
        ("trunk", "add|replace"),
    ):
        if re.search(pattern, script):
            return operation
    return "probe"
