"""Proof that the chaos run's checks of envelopes, capacity, reads and /readyz can fail, and that its disk fills."""

import asyncio
import os
import subprocess
import sys
from types import SimpleNamespace
from typing import get_args

import pytest

from capbroker_schemas.commitment import Verdict
from capbroker_schemas.fields import moment
from evaluation.chaos import __main__ as command
from evaluation.chaos import outage_checks, readiness, set_up
from evaluation.chaos.checks import Evidence, NetworkCall, Strike
from evaluation.chaos.embedded import Embedded
from evaluation.chaos.load import Drop, Read
from evaluation.chaos.readiness import Look, ReadinessWatch
from evaluation.chaos.run import Outcome, on_true_time
from evaluation.chaos.schedule import Fault, Kind
from evaluation.chaos.set_up import Broken
from evaluation.experiments.tables import DOCS, rewrite
from evaluation.rig import small_disk

NOW = 1_800_000_000


def evidence(histories=(), events=(), **more):
    return Evidence([], [], {}, dict(histories), {}, list(events), [], [], **more)


@pytest.mark.parametrize("clock_off_s", [0, 3600, -3600])
@pytest.mark.parametrize(
    ("kind", "second", "is_stale"),
    [("start", 5, False), ("start", 7, True), ("submit", 7, True), ("submit", 11, False), ("abort", 7, False)],
)
def test_a_decision_between_two_envelopes_is_stale_whatever_the_brokers_clock_said(kind, second, is_stale, clock_off_s):
    history = [{"type": kind, "at": moment(NOW + second + clock_off_s).isoformat()}]
    found = evidence({"robot.job": history}, envelopes=[(NOW, NOW + 6), (NOW + 10, NOW + 16)])
    assert len(list(outage_checks.stale_decisions(on_true_time(found, NOW + 600)))) == is_stale


def test_an_expiry_that_refused_nothing_proves_nothing():
    faults, refusal = [Strike(0, 9, "expiry", ("adapter",))], {"detail": {"error": {"code": "stale_envelope"}}}
    assert list(outage_checks.stale_decisions(evidence(faults=faults)))
    assert not list(outage_checks.stale_decisions(evidence(events=[refusal], faults=faults)))


def call(began, before, profile, **in_force):
    return NetworkCall(began, began + 0.2, "robot.job", before, profile, in_force)


def on_4k(began, flows, before=None, profile="video-4k"):
    """Thirteen such flows fit a drop."""
    return call(began, before, profile, **{"video-4k": flows})


@pytest.mark.parametrize(
    ("calls", "fault", "words"),
    [
        ([], None, "no call"),
        ([call(1, None, "dock", dock=1)], None, None),
        ([call(1, None, "dock", dock=2)], None, "took dock to 2"),
        ([on_4k(10.9, 20), on_4k(12, 13, "video-4k", None)], None, None),
        ([on_4k(11.5, 14), on_4k(12, 13, "video-4k", None)], None, "took uplink_mbps to 420"),
        ([on_4k(11.5, 14), on_4k(12, 13, "video-4k", None)], ("kill", "adapter"), "took uplink_mbps to 420"),
        ([on_4k(11.5, 14)], ("clock", "broker", "adapter"), None),
        ([on_4k(1, 20), on_4k(12, 19, "video-4k", "video-sd"), on_4k(13, 13, "video-4k", None)], None, None),
        ([on_4k(1, 20), on_4k(12, 19, "video-4k", "video-sd")], None, "still held"),
        ([on_4k(1, 20)], ("kill", "broker"), "still held"),
        ([on_4k(1, 20)], ("kill", "adapter"), None),
        ([on_4k(17, 20)], None, None),
    ],
)
def test_only_what_a_drop_finds_in_force_may_pass_the_capacity_and_only_for_a_moment(calls, fault, words):
    faults = [Strike(12, 13, fault[0], fault[1:])] if fault else []
    found = list(outage_checks.overbooking(evidence(calls=calls, drops=[Drop(10, 11, 16)], faults=faults)))
    assert [words in each for each in found] == ([True] if words else [])


@pytest.mark.parametrize(("read", "is_stale"), [(0, True), (1, True), (2, False), (3, False)])
def test_a_read_may_not_be_older_than_a_verdict(read, is_stale):
    assert len(list(outage_checks.stale_reads(evidence(reads=[Read("robot.job", 2, read)])))) == is_stale


@pytest.mark.parametrize(
    ("answers", "is_false"),
    [("yyyyyyyyyyyy", True), ("yyynnnnnnnyy", False), ("nnyyyyyyyyyy", True), ("yyyyyy yyyyyy", False)],
)
def test_readyz_may_not_stay_200_while_a_robot_waits(answers, is_false):
    """Each word is one robot's wait, and each letter says whether all were ready in that second."""
    looks = [Look(str(answers.count(" ", 0, at)), at, each == "y") for at, each in enumerate(answers) if each != " "]
    assert len(list(outage_checks.false_readiness(evidence(looks=looks)))) == is_false


async def test_the_watch_looks_at_readyz_for_as_long_as_no_node_gives_a_verdict(monkeypatch):
    monkeypatch.setattr(readiness, "_LOOK_S", 0)
    load, answered, answers = SimpleNamespace(stopping=False), asyncio.Event(), [False, True, True]

    async def send(*command):
        await answered.wait()
        return Verdict(ok=False)

    async def all_ready():
        if not answers:
            load.stopping = True
            answered.set()
            await asyncio.sleep(0)
        return not answers or answers.pop()

    watch = ReadinessWatch([SimpleNamespace(send=send)], all_ready, load)
    await watch.run()
    assert [each.all_ready for each in watch.looks] == [True, True, False]


@pytest.mark.parametrize("failing", ["/readyz", "/healthz"])
async def test_a_fault_is_not_got_over_while_a_health_check_fails(failing, tmp_path, monkeypatch):
    async def passes(path):
        return path != failing

    monkeypatch.setattr(set_up, "PATIENCE_S", 0.1)
    cluster = Embedded(tmp_path)
    cluster.services["up"] = SimpleNamespace(passes=passes, process=SimpleNamespace(returncode=None))
    with pytest.raises(Broken, match=f"{failing} did not return to 200"):
        await cluster.recovery_from("a fault")


@pytest.mark.parametrize("seed", range(3))
def test_the_whole_run_has_every_kind_of_fault(seed):
    assert {fault.kind for each in command._SCHEDULES.values() for fault in each(seed)} == set(get_args(Kind))


def test_a_fault_that_cannot_be_made_is_named_and_does_not_pass(monkeypatch, capsys):
    def refuse(*call):
        raise OSError("unshare was refused")

    monkeypatch.setattr(small_disk, "_call", refuse)
    monkeypatch.setattr(sys, "argv", ["chaos", "--kinds", "disk"])
    assert command.main() == 2
    output = capsys.readouterr().out
    assert "NOT RUN: disk" in output
    assert "passed" not in output


def test_the_manual_has_a_place_for_each_table():
    tables = command._tables({"single": Outcome([(Fault("kill", ("nats",), 0, 0), 1.25)])}) | {"Run": "the run"}
    page = rewrite((DOCS / "internals/chaos.md").read_text(), tables)
    assert all(each in page for each in tables.values())


_FILL = """
import sys
from pathlib import Path
from evaluation.rig.small_disk import SmallDisk, enter_own_namespace
try:
    enter_own_namespace()
except OSError:
    sys.exit(77)
with SmallDisk(Path(sys.argv[1]), 1) as disk:
    disk.fill()
    try:
        (disk.path / "file").write_text("x")
    except OSError as error:
        print(error.strerror)
    disk.make_room()
    print((disk.path / "file").write_text("x"), sys.argv[1] in Path(sys.argv[2]).read_text())
"""


def test_the_small_disk_fills_and_is_mounted_for_its_own_process_alone(tmp_path):
    arguments = [sys.executable, "-c", _FILL, tmp_path / "disk", f"/proc/{os.getpid()}/mounts"]
    done = subprocess.run(arguments, cwd=DOCS.parent, capture_output=True, text=True)
    if done.returncode == 77 and not os.environ.get("REQUIRE_NAMESPACES"):
        pytest.skip("this machine does not allow a mount namespace")
    assert done.stdout.splitlines() == ["No space left on device", "1 False"], done.stderr
