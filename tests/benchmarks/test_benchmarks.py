"""The benchmark's harness, at tiny sizes. Nothing here depends on how fast anything is."""

import asyncio
import json
import sqlite3
import sys
from contextlib import closing

import pytest

if sys.platform != "linux":
    pytest.skip("the benchmark reads /proc", allow_module_level=True)

from benchmarks import comparison, population
from benchmarks.options import Options
from benchmarks.page import updated
from benchmarks.peers import systems as peers
from benchmarks.report import Findings, Target, percentile_ms, spread
from benchmarks.sampling import growth
from benchmarks.systems import ROOT, Stack
from capbroker_runtime.bus.streams import partition_of

TINY = {
    "compare": "--systems capbroker,relay --seconds 0.2",
    "scale": "--live 20 --ended 20 --scale-seconds 0.1",
    "elastic": "--workflows 4 --quiet-seconds 0.5 --seconds 0.2",
    "halving": "--workflows 4 --quiet-seconds 0.2 --idle-seconds 0.2",
    "drop delays disk": "--workflows 5 --delays-seconds 0.2 --lifecycles 5 --phases 4",
    "overload idle soak": "--overload-seconds 0.5 --idle-seconds 0.1 --soak-seconds 0.5",
}
BLANK = "".join(f"<!-- {name} -->\n<!-- end -->\n" for name in ("Runs", "Drop", "Idle"))


async def bench(arguments):
    command = sys.executable, "-m", "benchmarks", *arguments.split()
    process = await asyncio.create_subprocess_exec(*command, cwd=ROOT, stdout=-1, stderr=-1)
    try:
        output, errors = await process.communicate()
    except asyncio.CancelledError:
        process.terminate()
        raise
    return process.returncode, output.decode(), errors.decode()


@pytest.mark.parametrize(("parts", "sizes"), TINY.items())
async def test_each_part_runs_and_writes_its_tables(parts, sizes, tmp_path):
    page = tmp_path / "performance.md"
    page.write_text((ROOT / "docs/internals/performance.md").read_text("utf-8"), "utf-8")
    status, output, errors = await bench(f"{parts} {sizes} --repeats 1 --clients 2 --page {page}")
    assert status == 0, errors
    first_table = output.strip().split("\n\n")[0].partition("\n")[2]
    assert first_table.startswith("| ")
    assert first_table in page.read_text("utf-8")
    assert ": met" in output or ": **missed**" in output


async def test_a_size_that_makes_no_sense_is_refused():
    status, _, errors = await bench("--repeats 0")
    assert status == 2
    assert "--repeats: must be a whole number above 0" in errors


async def test_copies_of_ended_commitments_are_served_like_real_ones(monkeypatch):
    monkeypatch.setattr(population, "_ORIGINALS", 4)
    async with Stack() as stack, stack.door() as door:
        await population.add_ended(stack, 40)
        with closing(sqlite3.connect(stack.store("broker"))) as store:
            rows = store.execute("SELECT commitment_id, part FROM commitments WHERE state = 'released'").fetchall()
        assert len(rows) == 40
        for commitment_id, partition in rows:
            assert partition == partition_of(commitment_id)
            repeat = json.loads(await door(commitment_id, "done", b""))
            events = json.loads(await door(commitment_id, "history", b""))["events"]
            assert repeat["ok"]
            assert {each["commitment"]["commitment_id"] for each in (repeat, *events)} == {commitment_id}
            assert events[0]["type"] == "submit"


async def test_a_peer_that_cannot_run_is_reported_with_the_reason(monkeypatch, tmp_path):
    monkeypatch.setattr(peers, "WORKSPACE", tmp_path)
    monkeypatch.setattr(peers, "has_loopback_alone", lambda: False)
    monkeypatch.setattr(peers.Restate, "_installers", lambda: {"npm": ["true"]})
    monkeypatch.setattr(peers.Dbos, "_installers", lambda: {"pip": ["false"]})
    peers.Restate.install()
    peers.Dbos.install()
    text = (await comparison.compare(Options(systems="restate,dbos,temporal"))).tables["Comparison"]
    assert "Restate 1.8.1 was not run: it looks up a public host" in text
    assert "DBOS 3.8.0 was not run: pip could not install it." in text
    assert "Temporal 1.9.1 was not run: it is not installed." in text


def test_a_part_rewrites_only_its_own_tables_and_rows():
    def run(page, part, seconds):
        return updated(page, part, f"--seconds {seconds}", Findings({part.title(): f"{part} took {seconds}"}))

    page = run(run(run(BLANK, "drop", 7), "idle", 1), "drop", 2)
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in page.splitlines() if "--seconds" in line]
    assert [row[:2] for row in rows] == [["`drop`", "`--seconds 2`"], ["`idle`", "`--seconds 1`"]]
    assert [line for line in page.splitlines() if "took" in line] == ["drop took 2", "idle took 1"]
    page = run(page, "drop", 1)
    assert "| `drop`, `idle` | `--seconds 1` |" in page
    assert run(page, "drop", 2).count("--seconds") == 2


def test_a_target_says_which_of_its_limits_are_met():
    assert Target.under("drop", 2, "s", 3, 1).row == ["drop", "2.00 s", "under 3 s: met", "under 1 s: **missed**"]


def test_the_statistics():
    assert spread([300, 100, 1200]) == "300 (100\N{EN DASH}1,200)"
    assert [percentile_ms(range(100, 0, -1), percent) for percent in (50, 99, 100)] == [50_000, 99_000, 100_000]
    assert growth([900, 1, 4, 2, 9, 9, 3, 5]) == 25
