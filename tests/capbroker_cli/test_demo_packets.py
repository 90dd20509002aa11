"""`capbroker demo --packets`. The rates are the demo's own to judge, as they depend on the machine's load."""

import asyncio
import csv
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from subprocess import PIPE

import pytest

from tests.support.namespaces import UNSHARE, require_namespaces
from tests.support.processes import CAPBROKER, environment


@pytest.fixture(autouse=True)
def _namespaces():
    require_namespaces()


def launch(directory, *command):
    env = environment({"TMPDIR": str(directory)})
    return asyncio.create_subprocess_exec(*command, env=env, stdout=PIPE, stderr=PIPE, start_new_session=True)


def family(pid):
    children = [each for path in Path(f"/proc/{pid}/task").glob("*/children") for each in path.read_text().split()]
    return [pid, *map(int, children)]


def namespaces_of(pids):
    found = set()
    for pid in pids:
        with suppress(FileNotFoundError):  # A `tc` that has ended.
            found.add(os.readlink(f"/proc/{pid}/ns/net"))
    return found


async def test_ctrl_c_leaves_nothing_but_the_samples(tmp_path):
    samples = tmp_path / "samples.csv"
    demo = await launch(tmp_path, CAPBROKER, "demo", "--packets", "--samples", samples)
    try:
        while not (line := await demo.stdout.readline()).startswith(b"committed"):
            assert line, await demo.stderr.read()
        pids = family(demo.pid)
        namespaces = namespaces_of(pids)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(demo.pid, signal.SIGINT)
        _, complaint = await demo.communicate()
    assert (demo.returncode, complaint) == (130, b"")
    assert len(namespaces - namespaces_of(["self"])) == len(namespaces) == 3
    assert (namespaces_of(pids), [*tmp_path.iterdir()]) == (set(), [samples])
    rows = list(csv.DictReader(samples.read_text().splitlines()))
    assert {row["stage"] for row in rows if float(row["stream_mbps"])} >= {"no commitment", "committed"}


async def test_it_says_so_where_namespaces_are_not_allowed(tmp_path):
    # The limit is that of the test's own user namespace.
    forbid = 'echo 0 > /proc/sys/user/max_net_namespaces && exec "$@"'
    demo = await launch(tmp_path, *UNSHARE, "sh", "-c", forbid, "sh", CAPBROKER, "demo", "--packets")
    shown, complaint = await demo.communicate()
    assert (demo.returncode, shown) == (1, b"")
    assert b"needs network namespaces, which are not allowed here" in complaint


async def test_it_builds_nothing_in_a_namespace_that_is_in_use(tmp_path):
    script = 'PATH=$PATH:/usr/sbin:/sbin; ip link set lo up && "$0" -m capbroker_cli.demo.packets; ip -brief link'
    demo = await launch(tmp_path, *UNSHARE, "sh", "-c", script, sys.executable)
    shown, complaint = await demo.communicate()
    assert b"this network namespace is in use" in complaint
    assert b"to-" not in shown
