"""The manual's plots. Ours are in colour, and the paper's in grey."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evaluation.experiments import paper
from evaluation.experiments.checker import Failures
from evaluation.experiments.overhead import OPERATIONS
from evaluation.experiments.run import Results

_GREY = "0.55"


def draw(results: Results, directory: Path) -> None:
    figures: dict[str, list[Callable[[Axes, Results], None]]] = {
        "faults": [_faults],
        "loss": [_admitted, _inconsistent],
        "synchronizer": [_cost, _sweep],
        "overhead": [_overhead],
    }
    for name, panels in figures.items():
        with drawing(directory, name, height=3) as figure:
            for number, panel in enumerate(panels, 1):
                panel(figure.add_subplot(1, len(panels), number), results)


@contextmanager
def drawing(directory: Path, name: str, height: float) -> Iterator[Figure]:
    directory.mkdir(exist_ok=True)
    # Text stays text, and nothing in a file is random or dated, so the same figures give the same bytes.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "evaluation", "font.size": 9}):
        figure = Figure(figsize=(8, height), layout="constrained")
        yield figure
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
        figure.savefig(directory / f"evaluation-{name}.svg", metadata={"Date": None, "Creator": None})


def _faults(axes: Axes, results: Results) -> None:
    width = 0.2
    for index, failure_class in enumerate(Failures._fields):
        places = [number + (index - 1.5) * width for number in range(len(results.faults))]
        axes.bar(places, [found[index] for found in results.faults.values()], width * 0.9, label=failure_class)
        theirs = [paper.FAILURES[variant][index] for variant in results.faults]
        axes.plot(places, theirs, "D", color=_GREY, markersize=4, clip_on=False, label=None if index else "paper")
    axes.set_xticks(range(len(results.faults)), [variant.replace("No ", "No\n") for variant in results.faults])
    axes.set(ylabel="Failures")
    axes.legend(frameon=False)


def _admitted(axes: Axes, results: Results) -> None:
    _by_loss(axes, {loss: 100 * run.admitted for loss, run in results.shipped.items()}, "o-C0", "as shipped")
    _by_loss(axes, {loss: 100 * run.admitted for loss, run in results.one_attempt.items()}, "s-C1", "one attempt")
    _papers(axes, {100 * loss: 100 * share for loss, share in paper.ADMITTED.items()}, "D--")
    axes.set(ylabel="Admitted (%)")


def _inconsistent(axes: Axes, results: Results) -> None:
    _by_loss(axes, {loss: run.inconsistent for loss, run in results.shipped.items()}, "o-C0", "as shipped")
    _by_loss(axes, {loss: run.before for loss, run in results.one_attempt.items()}, "s-C1", "one attempt")
    _by_loss(axes, {loss: run.after for loss, run in results.one_attempt.items()}, "x:C1", "one attempt, then a pass")
    _papers(axes, {100 * loss: count for loss, count in paper.INCONSISTENT.items()}, "D--")
    axes.set(ylabel="Inconsistent commitments")


def _cost(axes: Axes, results: Results) -> None:
    costs = results.synchronizer.costs
    axes.loglog(list(costs), [1e3 * cost.clean.p50 for cost in costs.values()], "o-", label="clean")
    axes.loglog(list(costs), [1e3 * cost.drifted.p50 for cost in costs.values()], "s-", label="10% drift, with repair")
    _papers(axes, {size: 1e3 * seconds for size, seconds in paper.PASS_S.items()}, "D")
    axes.set(xlabel="Active commitments", ylabel="One pass, P50 (ms)")


def _sweep(axes: Axes, results: Results) -> None:
    axes.semilogx(list(results.sweep), [run.peak for run in results.sweep.values()], "o-", label="peak inconsistency")
    axes.semilogx(list(results.sweep), [run.passes for run in results.sweep.values()], "s-", label="passes")
    axes.set_xticks(list(results.sweep), [f"{k:,}" for k in results.sweep])
    axes.set(xlabel="Workflows between passes (K)", ylabel="Count")
    axes.legend(frameon=False)


def _overhead(axes: Axes, results: Results) -> None:
    for operation in OPERATIONS:
        medians = [1e6 * at[operation].p50 for at in results.overhead.values()]
        axes.loglog(list(results.overhead), medians, "o-", label=operation)
    axes.set(xlabel="Active commitments", ylabel="P50 (µs)")
    axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))


def _by_loss(axes: Axes, values: dict[float, float], style: str, label: str) -> None:
    percents = [100 * loss for loss in values]
    axes.plot(percents, list(values.values()), style, label=label)
    axes.set(xlabel="Loss on each leg (%)", xticks=percents)


def _papers(axes: Axes, points: dict[float, float], style: str) -> None:
    axes.plot(list(points), list(points.values()), style, color=_GREY, markersize=4, label="paper")
    axes.legend(frameon=False)
