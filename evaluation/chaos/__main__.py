"""Put the real processes through outages under load, then check what became of it.

It exits with 1 if a check fails, and with 2 if this machine cannot make one of the faults.
"""

import argparse
import gc
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import mkdtemp
from typing import get_args

from capbroker_cli import running
from evaluation.chaos import report
from evaluation.chaos.cluster import Cluster
from evaluation.chaos.embedded import Embedded
from evaluation.chaos.load import ARRIVALS_PER_S
from evaluation.chaos.relayed import Relayed
from evaluation.chaos.replicated import Replicated
from evaluation.chaos.run import Outcome, run
from evaluation.chaos.schedule import Fault, Kind, embedded_schedule, relayed_schedule, replicated_schedule, schedule
from evaluation.chaos.set_up import SetUp
from evaluation.experiments.tables import DOCS, publish, run_table

_COMMAND = "python -m evaluation.chaos"
_FAILURES_SHOWN = 5
# Enough for every kind of work to be done, however few the faults.
_LEAST_S = 20
_SET_UPS: dict[str, type[SetUp]] = {"single": Cluster, "up": Embedded, "replicated": Replicated, "relayed": Relayed}
_SCHEDULES = {
    "single": schedule,
    "up": embedded_schedule,
    "replicated": replicated_schedule,
    "relayed": relayed_schedule,
}


def main() -> int:
    arguments, started = _arguments(), time.monotonic()
    chosen = {
        name: faults
        for name in arguments.only
        if (faults := [it for it in _SCHEDULES[name](arguments.seed, arguments.short) if it.kind in arguments.kinds])
    }
    if not chosen:
        print("None of those set-ups has any of those kinds of fault.")
        return 2
    obstacles = {name: obstacle for name in chosen if (obstacle := _SET_UPS[name].prepare())}
    outcomes = {name: _run(name, faults, arguments) for name, faults in chosen.items() if name not in obstacles}

    tables = _tables(outcomes)
    if any(each.evidence for each in outcomes.values()):
        print(f"\n{report.loads(outcomes)}")
    if arguments.update_docs and not obstacles and all(each.evidence for each in outcomes.values()):
        how = run_table(" ".join([_COMMAND, *sys.argv[1:]]), time.monotonic() - started)
        publish(DOCS / "internals/chaos.md", tables | {"Run": how})
    else:
        print(*(f"\n{each}" for each in tables.values() if len(each.splitlines()) > 2), sep="\n")
        if arguments.update_docs:
            print("docs/internals/chaos.md is left as it was, since the run is not complete.")
    for name, obstacle in obstacles.items():
        print(f"NOT RUN: {', '.join(map(str, chosen[name]))}. {obstacle}")
    if failed := [name for name, each in outcomes.items() if each.failures]:
        print(f"FAILED: {', '.join(failed)}.")
        return 1
    if obstacles:
        return 2
    print(f"Every check passed. It took {time.monotonic() - started:.0f} s.")
    return 0


def _arguments() -> argparse.Namespace:
    parser, kinds = argparse.ArgumentParser(prog=_COMMAND, description=__doc__), get_args(Kind)
    parser.add_argument("--seed", type=int, default=1, help="decides the faults and the load")
    parser.add_argument("--short", action="store_true", help="few faults of each kind")
    parser.add_argument("--only", nargs="+", choices=_SET_UPS, default=list(_SET_UPS), help="only these set-ups")
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds, help="only these kinds of fault")
    parser.add_argument("--rate", type=float, default=ARRIVALS_PER_S, help="the robots that arrive each second")
    parser.add_argument("--update-docs", action="store_true", help="put the results in docs/internals/chaos.md")
    arguments = parser.parse_args()
    if not arguments.rate > 0:
        parser.error("--rate must be above 0")
    if arguments.update_docs and (set(arguments.only), set(arguments.kinds)) != (set(_SET_UPS), set(kinds)):
        parser.error("--update-docs needs every set-up and every kind of fault")
    return arguments


def _run(name: str, faults: list[Fault], arguments: argparse.Namespace) -> Outcome:
    seed, directory, set_up = arguments.seed, Path(mkdtemp(prefix="capbroker-chaos-")), _SET_UPS[name]
    print(f"The set-up `{name}`, seed {seed}. Its logs are in {directory}, and stay if it fails.", flush=True)
    # This process times the calls. A collection would stall it while it walks all the evidence gathered so far.
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 10, 10**6)
    outcome = running.run(run(directory, _announced(faults), seed, set_up, arguments.rate, _LEAST_S))
    if issubclass(set_up, Replicated):
        outcome.breaches["Calls are answered within their limits"] = report.too_slow(outcome)
    for promise, found in outcome.breaches.items():
        for each in found[:_FAILURES_SHOWN]:
            print(f"{promise}: {each}", flush=True)
    if not outcome.failures:
        shutil.rmtree(directory)
    return outcome


def _announced(faults: list[Fault]) -> Iterator[Fault]:
    for number, fault in enumerate(faults, 1):
        print(f"{time.strftime('%X')} {number:>3}/{len(faults)} {fault}", flush=True)
        yield fault
    print("Waiting for the system to come to rest", flush=True)


def _tables(outcomes: dict[str, Outcome]) -> dict[str, str]:
    def recoveries(*names: str) -> report.Recoveries:
        return [each for name in names if name in outcomes for each in outcomes[name].recoveries]

    return {
        "Faults without replicas": report.single_faults(recoveries("single", "up")),
        "Faults with replicas": report.replicated_faults(recoveries("replicated", "relayed")),
        "Checks": report.checks(outcomes),
    }


if __name__ == "__main__":
    sys.exit(main())
