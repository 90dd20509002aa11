"""A quick set of the seeded simulation. `make simulation` runs 10,000 seeds."""

import os
import subprocess
import sys

import pytest

from evaluation.simulation.planted import BUGS
from evaluation.simulation.world import simulate
from tests.support.samples import ROOT


@pytest.mark.parametrize("first", range(0, 100, 20))
def test_every_promise_is_kept(first):
    outcomes = [simulate(seed) for seed in range(first, first + 20)]
    assert {each.seed: each.violation for each in outcomes if each.violation} == {}
    seen = set().union(*(+each.seen for each in outcomes))
    assert {"loss", "duplicate", "delay", "crash", "outage", "capacity", "recover_ack", "done", "handover"} <= seen
    assert {"pause", "resume", "amend"} <= seen


@pytest.mark.parametrize("bug", BUGS.values(), ids=BUGS)
def test_a_planted_bug_is_caught(bug):
    with bug.plant():
        assert any((simulate(seed).violation or "").startswith(bug.breaks) for seed in range(300))


def test_a_seed_replays_exactly_in_another_process():
    program = "from evaluation.simulation.world import simulate; print([simulate(seed).digest for seed in range(4)])"
    elsewhere = subprocess.run(
        [sys.executable, "-c", program],
        cwd=ROOT,
        env=os.environ | {"PYTHONHASHSEED": "7"},
        capture_output=True,
        text=True,
    )
    assert elsewhere.stdout.strip() == str([simulate(seed).digest for seed in range(4)])


@pytest.mark.parametrize("seed", [2822, 3102, 3546, 4131, 4313, 4803, 5858, 6114, 6140])
def test_a_seed_that_has_found_a_rare_fault_passes(seed):
    assert simulate(seed).violation is None
