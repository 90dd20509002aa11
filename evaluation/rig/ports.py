"""Loopback ports for servers that must come back on the same one."""

import socket
from contextlib import suppress
from random import SystemRandom

# Below the ports that the kernel lends to outgoing connections, one of which could take it during a restart.
_RANGE = (10000, 32768)


def lasting_port() -> int:
    while True:
        port = SystemRandom().randrange(*_RANGE)
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
