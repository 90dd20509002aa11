"""Runs the paper's four experiments and the study, and brings their pages up to date."""

import argparse
import asyncio
import sys

from evaluation.experiments import plots
from evaluation.experiments.run import run_experiments
from evaluation.experiments.tables import DOCS, publish, tables
from evaluation.study import report as study


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m evaluation", description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="decides the workloads, and which messages are lost")
    seed = parser.parse_args().seed

    print("Running the experiments. This takes some minutes, and timings need an idle machine.", file=sys.stderr)
    results = asyncio.run(run_experiments(seed))
    publish(DOCS / "internals/evaluation.md", tables(results))
    plots.draw(results, DOCS / "figures")
    study.report(DOCS, study.FIRST_SEED + seed - 1)

    shortfalls = [f"FAILED: {each}" for each in results.shortfalls()]
    print("", *shortfalls or ["Every required result holds."], sep="\n")
    return 1 if shortfalls else 0


if __name__ == "__main__":
    sys.exit(main())
