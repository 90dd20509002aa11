"""Runs the paper's four experiments, prints the figures, and brings docs/evaluation.md and its plots up to date."""

import argparse
import asyncio
import sys
from pathlib import Path

from evaluation import plots
from evaluation.experiments import run_experiments
from evaluation.tables import rewrite, tables

_DOCS = Path(__file__).parents[1] / "docs"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m evaluation", description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="decides the workloads, and which messages are lost")
    seed = parser.parse_args().seed

    print("Running the experiments. This takes some minutes, and timings need an idle machine.", file=sys.stderr)
    results = asyncio.run(run_experiments(seed))
    found = tables(results)
    for name, table in found.items():
        print(f"\n{name}\n{table}")
    page = _DOCS / "evaluation.md"
    page.write_text(rewrite(page.read_text("utf-8"), found), "utf-8")
    plots.draw(results, _DOCS / "figures")

    shortfalls = [f"FAILED: {each}" for each in results.shortfalls()]
    print("", *shortfalls or ["Every required result holds."], sep="\n")
    return 1 if shortfalls else 0


if __name__ == "__main__":
    sys.exit(main())
