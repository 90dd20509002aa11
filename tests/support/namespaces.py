"""Whether a test may make network namespaces. It never touches the machine's own."""

import os
import subprocess
from functools import cache

import pytest

from na_adapter.drivers.linux_tc import find_program

UNSHARE = ("unshare", "--user", "--map-root-user", "--net")


@cache
def _lack():
    for name in ("unshare", "nsenter", "ip", "tc"):
        if not find_program(name):
            return f"there is no program `{name}`"
    trial = f"{find_program('ip')} link add type veth && {find_program('tc')} qdisc add dev lo root htb"
    tried = subprocess.run([*UNSHARE, "sh", "-c", trial], capture_output=True, text=True)
    return tried.returncode and tried.stderr.strip()


def require_namespaces():
    if lack := _lack():
        stop = pytest.fail if os.environ.get("REQUIRE_NAMESPACES") else pytest.skip
        stop(f"needs network namespaces with veth and HTB: {lack}")
