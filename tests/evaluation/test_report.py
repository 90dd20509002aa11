"""What `python -m evaluation` makes of its results: the manual, the plots and the exit code."""

import re
import sys
from dataclasses import replace
from functools import partial

import pytest

from benchmarks import planning
from evaluation import __main__ as command
from evaluation.experiments import paper
from evaluation.experiments.checker import Failures
from evaluation.experiments.faults import Variant
from evaluation.experiments.loss import OneAttempt, Shipped, Sweep
from evaluation.experiments.overhead import OPERATIONS
from evaluation.experiments.run import Results
from evaluation.experiments.synchronizer import Cost, HoldUp, Synchronizer
from evaluation.experiments.tables import rewrite
from evaluation.rig.timing import Timing
from evaluation.study import report as study
from tests.support.samples import ROOT

TIMING = Timing.of([0.001, 0.002])
SOUND = Results(
    seed=1,
    duration_s=1,
    faults=paper.FAILURES,
    one_attempt={0.2: OneAttempt(admitted=0.6, before=123, after=0, second_pass=0)},
    shipped={0.2: Shipped(admitted=0.995, inconsistent=0, dropped=9)},
    sweep={100: Sweep(passes=9, peak=5)},
    synchronizer=Synchronizer({10: Cost(TIMING, TIMING)}, {"No pass": HoldUp(TIMING, 0.001)}),
    overhead={10: dict.fromkeys(OPERATIONS, TIMING)},
)


def test_a_run_that_falls_short_is_written_down_and_fails(tmp_path, monkeypatch, capsys):
    async def run_experiments(seed):
        return replace(SOUND, shipped={0.2: Shipped(0.994, 0, 9)})

    pages = [tmp_path / name for name in ("internals/evaluation.md", "guides/planner.md", "internals/study.md")]
    for page in pages:
        published = (ROOT / "docs" / page.relative_to(tmp_path)).read_text("utf-8")
        page.parent.mkdir(exist_ok=True)
        page.write_text(re.sub(r"(?s)(<!-- .+? -->).*?(<!-- end -->)", r"\1STALE\2", published), "utf-8")
    monkeypatch.setattr(study, "report", partial(study.report, seeds=2, sizes=(3, 6)))
    monkeypatch.setattr(command, "run_experiments", run_experiments)
    monkeypatch.setattr(command, "DOCS", tmp_path)
    monkeypatch.setattr(sys, "argv", ["evaluation"])

    planning.report(tmp_path, seed=1, samples=1)
    assert command.main() == 1
    assert "FAILED: only 99.4% were admitted at 20% loss" in capsys.readouterr().out
    text = "".join(page.read_text("utf-8") for page in pages)
    assert "123 (308)" in text
    assert "STALE" not in text
    assert set(re.findall(r"\(\.\./figures/(.+)\)", text)) == {plot.name for plot in (tmp_path / "figures").iterdir()}


@pytest.mark.parametrize(
    "change",
    [
        {"faults": paper.FAILURES | {Variant.FULL: Failures(0, 0, 0, 1)}},
        {"faults": paper.FAILURES | {Variant.NO_IDEMPOTENCY: Failures(0, 1, 0, 0)}},
        {"one_attempt": {0.2: OneAttempt(0.6, 123, 1, 0)}},
        {"shipped": {0.2: Shipped(1, 1, 9)}},
    ],
)
def test_each_required_result_is_required(change):
    assert list(SOUND.shortfalls()) == []
    assert len(list(replace(SOUND, **change).shortfalls())) == 1


def test_only_what_is_between_the_markers_is_rewritten():
    page = "intro\n<!-- A -->\nold\n<!-- end -->\noutro"
    assert rewrite(page, {"A": "new"}) == page.replace("old", "new")
    with pytest.raises(ValueError, match="'B'"):
        rewrite(page, {"B": "new"})
