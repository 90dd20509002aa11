"""Draws the Linux demo's plot: `capbroker demo --samples FILE`, and then `python -m evaluation.packets FILE`."""

import csv
import sys
from itertools import groupby
from operator import itemgetter
from pathlib import Path

from evaluation.experiments.plots import drawing

_LINES: list[tuple[str, str, dict[str, object]]] = [
    ("link_mbps", "the link", {"color": "black", "linewidth": 0.8}),
    ("flood_mbps", "the flood, as it arrives", {"color": "0.65"}),
    ("stream_mbps", "the robot's stream, as it arrives", {"color": "tab:blue", "linewidth": 2.2}),
    ("offered_mbps", "what the robot sends", {"color": "tab:orange", "linestyle": "--", "linewidth": 1.2}),
]


def draw(samples: Path, directory: Path) -> None:
    rows = list(csv.DictReader(samples.read_text().splitlines()))
    edges = [0, *(float(row["time_s"]) for row in rows)]
    with drawing(directory, "packets", height=3.2) as figure:
        axes = figure.add_subplot(xlabel="seconds", ylabel="Mbit/s", xlim=(0, edges[-1]), ylim=(0, 19))
        for column, label, style in _LINES:
            axes.stairs([float(row[column]) for row in rows], edges, baseline=None, label=label).set(**style)
        start = 0.0
        for stage, its_rows in groupby(rows, itemgetter("stage")):
            end = float([*its_rows][-1]["time_s"])
            axes.text((start + end) / 2, 17.6, stage, horizontalalignment="center")
            axes.axvline(start, color="0.85", linewidth=0.8, zorder=0)
            start = end
        figure.legend(loc="outside lower center", ncols=len(_LINES), frameon=False)


if __name__ == "__main__":
    draw(Path(sys.argv[1]), Path(__file__).parents[1] / "docs/figures")
