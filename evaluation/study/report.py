"""The study's table and its plot, and in full on standard output."""

from collections.abc import Sequence
from math import sqrt
from pathlib import Path
from statistics import fmean, stdev
from time import monotonic
from typing import NamedTuple

from evaluation.experiments.plots import drawing
from evaluation.experiments.tables import publish, run_table, table
from evaluation.study.runs import COMMITTING, SCENARIOS, WAYS, Setting, Study, run_study
from evaluation.study.scenario import SIZES
from evaluation.study.targets import better_baseline, values, verdicts

# The policy was tuned on seeds 1 to 6 and 101 to 106.
FIRST_SEED, SEEDS = 11, 10
# Student's t for a two-sided 95% interval, by the number of seeds.
_T = {2: 12.706, 3: 4.303, 4: 3.182, 5: 2.776, 6: 2.571, 7: 2.447, 8: 2.365, 9: 2.306, 10: 2.262}

_TITLES = {
    "completed": "Completed (%)",
    "bits": "Completed, by bits (%)",
    "inspection": "Inspections completed (%)",
    "patrol": "Patrols completed (%)",
    "pallet": "Pallet runs completed (%)",
    "urgent": "Urgent completed (%)",
    "ordinary": "Not urgent completed (%)",
    "quality": "Delivered quality (%)",
    "waiting_s": "Waiting (s)",
    "stood_still": "Stood still midway (%)",
    "failed_midway": "Failed midway (%)",
    "switches": "Switches a workflow",
    "utilisation": "Utilisation (%)",
}
# The page's rows, with fallbacks and without.
_ROWS = {
    True: ["completed", "quality", "waiting_s", "stood_still", "failed_midway", "switches"],
    False: ["completed", "bits", "waiting_s", "failed_midway"],
}
_PLOTTED = "completed", "quality", "waiting_s", "stood_still"


class Interval(NamedTuple):
    mean: float
    half_width: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Interval":
        return cls(fmean(values), _T[len(values)] * stdev(values) / sqrt(len(values)))

    def __format__(self, sign: str) -> str:
        return f"{self.mean:{sign}z.1f} ± {self.half_width:.1f}"


def report(docs: Path, seed: int, seeds: int = SEEDS, sizes: Sequence[int] = SIZES) -> None:
    began = monotonic()
    study = run_study(range(seed, seed + seeds), sizes)
    for measure, title in _TITLES.items():
        print(f"\n{title}\n{_in_full(study, measure)}")
    run = run_table(f"python -m evaluation.study --seed {seed}", monotonic() - began)
    publish(docs / "internals/study.md", {"Results": _summary(study, max(sizes)), "Run": run})
    _plot(study, sizes, docs / "figures")
    print("", *verdicts(study), sep="\n")


def _summary(study: Study, size: int) -> str:
    rows = []
    for fallbacks, measures in _ROWS.items():
        rows.append(["**With fallbacks**" if fallbacks else "**Without fallbacks**", *[""] * 2 * len(SCENARIOS)])
        for measure in measures:
            row = [_TITLES[measure]]
            for runs in (study[Setting(scenario, fallbacks, size)] for scenario in SCENARIOS):
                row += _shown(values(runs[COMMITTING], measure)), _shown(better_baseline(runs, measure))
            rows.append(row)
    return table([f"{size} agents", *(f"{each}: {way}" for each in SCENARIOS for way in ("commit", "by phase"))], rows)


def _in_full(study: Study, measure: str) -> str:
    rows = (
        [scenario, "yes" if fallbacks else "no", str(size), *(_shown(values(runs[way], measure)) for way in WAYS)]
        for (scenario, fallbacks, size), runs in study.items()
    )
    return table(["Scenario", "Fallbacks", "Agents", *map(str, WAYS)], rows)


def _shown(by_seed: Sequence[float]) -> str:
    return f"{Interval.of(by_seed)}" if len(by_seed) in _T else "-"


def _plot(study: Study, sizes: Sequence[int], directory: Path) -> None:
    with drawing(directory, "study", height=4.4) as figure:
        grid = figure.subplots(len(SCENARIOS), len(_PLOTTED), sharex=True, sharey="col")
        for scenario, row in zip(SCENARIOS, grid, strict=True):
            row[0].set_ylabel(f"{scenario} scenario")
            for measure, axes in zip(_PLOTTED, row, strict=True):
                axes.set_title(_TITLES[measure], fontsize="medium")
                for way, style in zip(WAYS, ("o-C0", "s--C1", "^:C3"), strict=True):
                    runs = (study[Setting(scenario, True, size)][way] for size in sizes)
                    intervals = [Interval.of(values(each, measure)) for each in runs]
                    axes.plot(sizes, [each.mean for each in intervals], style, markersize=3, label=str(way))
                    low, high = ([each.mean + sign * each.half_width for each in intervals] for sign in (-1, 1))
                    axes.fill_between(sizes, low, high, color=style[-2:], alpha=0.15, linewidth=0)
        for axes in grid[-1]:
            axes.set(xlabel="Agents", xticks=sizes[1:])
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(WAYS), frameon=False)
