"""Kill, pause, wipe, fill and lock the real processes under load, then check what became of it."""

import argparse
import asyncio
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import mkdtemp

from rich.console import Console
from rich.table import Table

from evaluation.chaos.cluster import Cluster
from evaluation.chaos.replicated import Replicated
from evaluation.chaos.report import replicated_faults, single_faults, tables, too_slow
from evaluation.chaos.run import Outcome, run
from evaluation.chaos.schedule import Fault, replicated_schedule, schedule
from evaluation.chaos.set_up import SetUp

_FAILURES_SHOWN = 20
_SET_UPS: dict[str, tuple[type[SetUp], Callable[[int, bool], list[Fault]], Callable[[Outcome], Table]]] = {
    "single": (Cluster, schedule, single_faults),
    "replicated": (Replicated, replicated_schedule, replicated_faults),
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m evaluation.chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="decides the faults and the load")
    parser.add_argument("--short", action="store_true", help="few faults of each kind, as in the tests")
    parser.add_argument("--only", choices=_SET_UPS, help="one of each on SQLite, or replicas on PostgreSQL")
    arguments = parser.parse_args()
    chosen = [arguments.only] if arguments.only else _SET_UPS
    return 0 if all(_passes(name, arguments.seed, arguments.short) for name in chosen) else 1


def _passes(name: str, seed: int, short: bool) -> bool:
    set_up, faults, table = _SET_UPS[name]
    directory, started = Path(mkdtemp(prefix="capbroker-chaos-")), time.monotonic()
    print(f"The {name} set-up, seed {seed}. Its logs are in {directory}, and stay if the run fails.", flush=True)

    outcome = asyncio.run(run(directory, _announced(faults(seed, short)), seed, set_up))
    if set_up is Replicated:
        outcome.breaches["Calls are answered within their limits"] = too_slow(outcome)
    Console(width=120).print(table(outcome), *tables(outcome))
    if failures := outcome.failures:
        print(*failures[:_FAILURES_SHOWN], f"FAILED. See {directory}", sep="\n")
        return False
    shutil.rmtree(directory)
    print(f"Every check passed. It took {time.monotonic() - started:.0f} s.")
    return True


def _announced(faults: list[Fault]) -> Iterator[Fault]:
    for number, fault in enumerate(faults, 1):
        print(f"{number:>3}/{len(faults)} {fault}", flush=True)
        yield fault
    print("Waiting for the system to come to rest", flush=True)


if __name__ == "__main__":
    sys.exit(main())
