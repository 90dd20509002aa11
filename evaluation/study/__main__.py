"""Runs the study alone, and brings docs/internals/study.md and its plot up to date."""

import argparse

from evaluation.experiments.tables import DOCS
from evaluation.study.report import FIRST_SEED, report

# Where the pool spawns its processes, each imports this module.
if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m evaluation.study", description=__doc__)
    parser.add_argument("--seed", type=int, default=FIRST_SEED, help="the first of the ten seeds")
    report(DOCS, parser.parse_args().seed)
