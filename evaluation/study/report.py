"""The study's tables and its plot."""

from collections.abc import Sequence
from math import sqrt
from pathlib import Path
from statistics import fmean, stdev
from time import monotonic
from typing import NamedTuple

from evaluation.experiments.plots import drawing
from evaluation.experiments.tables import publish, run_table, table
from evaluation.study.runs import WAYS, Measures, Study, Way, run_study
from evaluation.study.scenario import SIZES

# Student's t for a two-sided 95% interval, by the number of seeds.
_T = {2: 12.706, 3: 4.303, 4: 3.182, 5: 2.776, 6: 2.571, 7: 2.447, 8: 2.365, 9: 2.306, 10: 2.262}

_TITLES = {
    "completed": "Completed (%)",
    "failed_midway": "Failed in mid-workflow (%)",
    "stopped_midway": "Stood still in mid-workflow (%)",
    "delivered_quality": "Delivered quality (%)",
    "quality_of_completed": "Quality of the completed (%)",
    "waiting_s": "Waiting (s)",
    "utilisation": "Utilisation (%)",
}


class Interval(NamedTuple):
    mean: float
    half_width: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Interval":
        return cls(fmean(values), _T[len(values)] * stdev(values) / sqrt(len(values)))

    def __format__(self, sign: str) -> str:
        return f"{self.mean:{sign}z.1f} ± {self.half_width:.1f}"


def report(docs: Path, seed: int, seeds: int = max(_T), sizes: Sequence[int] = SIZES) -> None:
    began = monotonic()
    study = run_study(range(seed, seed + seeds), sizes)
    tables = {title: _table(study, measure) for measure, title in _TITLES.items()}
    run = run_table(f"python -m evaluation.study --seed {seed}", monotonic() - began)
    publish(docs / "study.md", tables | {"Run": run})
    _plot(study, docs / "figures")


def _table(study: Study, measure: str) -> str:
    """Both ways meet the same workloads, so their difference is taken seed by seed."""
    rows = []
    for size, runs in study.items():
        row = [str(size)]
        for fallbacks in (False, True):
            ours, theirs = (_values(runs[Way(commits, fallbacks)], measure) for commits in (True, False))
            differences = [one - other for one, other in zip(ours, theirs, strict=True)]
            row += [f"{Interval.of(ours)}", f"{Interval.of(theirs)}", f"{Interval.of(differences):+}"]
        rows.append(row)
    return table(["Agents", "Commit", "By phase", "Difference", "Commit, fb", "By phase, fb", "Difference, fb"], rows)


def _plot(study: Study, directory: Path) -> None:
    shown = [measure for measure in _TITLES if measure != "quality_of_completed"]
    with drawing(directory, "study", height=5.2) as figure:
        for number, measure in enumerate(shown, 1):
            axes = figure.add_subplot(2, 3, number, title=_TITLES[measure], xlabel="Agents", xticks=list(study))
            axes.title.set_fontsize("medium")
            for way in WAYS:
                intervals = [Interval.of(_values(runs[way], measure)) for runs in study.values()]
                colour, style = "C0" if way.commits else "C1", "o-" if way.fallbacks else "s--"
                means = [each.mean for each in intervals]
                axes.plot(list(study), means, style, color=colour, markersize=3, label=str(way))
                low, high = ([each.mean + sign * each.half_width for each in intervals] for sign in (-1, 1))
                axes.fill_between(list(study), low, high, color=colour, alpha=0.15, linewidth=0)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(WAYS), frameon=False)


def _values(runs: list[Measures], measure: str) -> list[float]:
    return [getattr(run, measure) for run in runs]
