"""A network namespace that has loopback alone. Restate looks up a public host as it starts, with no switch for that."""

import fcntl
import os
import socket
import struct
import subprocess
import sys
from contextlib import suppress

# A user stays who they are, since PostgreSQL does not run as root, and a mapped root could become nobody else.
_UNSHARE = "unshare", "--net", *(("--map-current-user", "--keep-caps") if os.geteuid() else ())
_MARK = "CAPBROKER_BENCH_UNSHARED"
# From netdevice(7).
_GET_FLAGS, _SET_FLAGS, _UP = 0x8913, 0x8914, 1
_REQUEST = struct.Struct("16sH22x")


def has_moved() -> bool:
    return _MARK in os.environ


def move_into_namespace() -> None:
    """Start this command anew in one, so that all systems are measured alike. Where that is not allowed, go on here."""
    if has_moved():
        _control(_SET_FLAGS, "lo", _UP)
        return
    with suppress(FileNotFoundError):
        if subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode == 0:
            os.execvpe(_UNSHARE[0], [*_UNSHARE, sys.executable, *sys.orig_argv[1:]], os.environ | {_MARK: "1"})


def has_loopback_alone() -> bool:
    return [name for _, name in socket.if_nameindex() if _control(_GET_FLAGS, name) & _UP] == ["lo"]


def _control(operation: int, interface: str, flags: int = 0) -> int:
    with socket.socket() as handle:
        return int(_REQUEST.unpack(fcntl.ioctl(handle, operation, _REQUEST.pack(interface.encode(), flags)))[1])
