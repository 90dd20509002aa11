"""Kill, pause, wipe, fill and lock the real processes under load, then check what became of it."""

import argparse
import asyncio
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import mkdtemp

from rich.console import Console

from evaluation.chaos.report import tables
from evaluation.chaos.run import run
from evaluation.chaos.schedule import Fault, schedule

_FAILURES_SHOWN = 20


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m evaluation.chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="decides the faults and the load")
    parser.add_argument("--short", action="store_true", help="few faults of each kind, as in the tests")
    arguments = parser.parse_args()
    directory, started = Path(mkdtemp(prefix="capbroker-chaos-")), time.monotonic()
    print(f"Seed {arguments.seed}. Logs, stores and streams are in {directory}, and stay if the run fails.", flush=True)

    outcome = asyncio.run(run(directory, _announced(schedule(arguments.seed, arguments.short)), arguments.seed))
    Console().print(*tables(outcome))
    if failures := outcome.failures:
        print(*failures[:_FAILURES_SHOWN], f"FAILED. See {directory}", sep="\n")
        return 1
    shutil.rmtree(directory)
    print(f"Every check passed. It took {time.monotonic() - started:.0f} s.")
    return 0


def _announced(faults: list[Fault]) -> Iterator[Fault]:
    for number, fault in enumerate(faults, 1):
        print(f"{number:>3}/{len(faults)} {fault}", flush=True)
        yield fault
    print("Waiting for the system to come to rest", flush=True)


if __name__ == "__main__":
    sys.exit(main())
