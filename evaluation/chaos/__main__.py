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

from evaluation.chaos.replicated import Replicated
from evaluation.chaos.report import replicated_checks, replicated_faults, single_faults, tables, too_slow
from evaluation.chaos.run import run
from evaluation.chaos.schedule import Fault, replicated_schedule, schedule
from evaluation.experiments.tables import publish, run_table

_COMMAND = "python -m evaluation.chaos"
_FAILURES_SHOWN = 20
_SET_UPS = "single", "replicated"
_PAGE = Path(__file__).parents[2] / "docs" / "scaling.md"


def main() -> int:
    parser = argparse.ArgumentParser(prog=_COMMAND, description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="decides the faults and the load")
    parser.add_argument("--short", action="store_true", help="few faults of each kind, as in the tests")
    parser.add_argument("--only", choices=_SET_UPS, help="one of each on SQLite, or replicas on PostgreSQL")
    parser.add_argument("--update-docs", action="store_true", help="put the replicas' results in docs/scaling.md")
    arguments = parser.parse_args()
    return 0 if all(_passes(name, arguments) for name in _SET_UPS if arguments.only in (None, name)) else 1


def _passes(name: str, arguments: argparse.Namespace) -> bool:
    seed, directory, started = arguments.seed, Path(mkdtemp(prefix="capbroker-chaos-")), time.monotonic()
    print(f"The {name} set-up, seed {seed}. Its logs are in {directory}, and stay if the run fails.", flush=True)
    if name == "single":
        outcome = asyncio.run(run(directory, _announced(schedule(seed, arguments.short)), seed))
        Console().print(single_faults(outcome), *tables(outcome))
    else:
        outcome = asyncio.run(run(directory, _announced(replicated_schedule(seed, arguments.short)), seed, Replicated))
        outcome.breaches["Calls are answered within their limits"] = too_slow(outcome)
        if arguments.update_docs and outcome.evidence:
            how = run_table(" ".join([_COMMAND, *sys.argv[1:]]), time.monotonic() - started)
            publish(_PAGE, {"Faults": replicated_faults(outcome), "Checks": replicated_checks(outcome), "Run": how})
        else:
            print(replicated_faults(outcome))
        Console().print(*tables(outcome))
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
