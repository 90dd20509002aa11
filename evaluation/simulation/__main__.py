"""Run the simulation on many seeds, or replay one with its whole log."""

import argparse
import gc
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from rich.progress import track

from capbroker_schemas.commitment import EventType
from evaluation.simulation.world import simulate


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m evaluation.simulation", description=__doc__)
    parser.add_argument(
        "--seeds", type=int, default=10_000, help="how many; the default, 10,000, takes some 25 minutes"
    )
    parser.add_argument("--first", type=int, default=0, help="the seed to begin with")
    parser.add_argument("--replay", type=int, metavar="SEED", help="run this one alone, and print its faults and logs")
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    if arguments.replay is not None:
        violation = simulate(arguments.replay, verbose=True).violation
        print(violation or "no violation")
        return bool(violation)

    seen: Counter[str] = Counter()
    failures = 0
    with ProcessPoolExecutor(initializer=gc.set_threshold, initargs=(50_000,)) as pool:
        outcomes = pool.map(simulate, range(arguments.first, arguments.first + arguments.seeds), chunksize=10)
        for outcome in track(outcomes, "Simulating", total=arguments.seeds):
            seen += outcome.seen
            if outcome.violation:
                failures += 1
                print(f"seed {outcome.seed}: {outcome.violation}", flush=True)
    events = {*EventType, "handover"}
    for title, names in ("Faults", seen.keys() - events), ("Events", seen.keys() & events):
        print(f"{title}:", ", ".join(f"{name} {seen[name]}" for name in sorted(names)))
    print(f"{arguments.seeds - failures} of {arguments.seeds} seeds passed every check")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
