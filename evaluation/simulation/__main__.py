"""Run many seeds, or replay one with its whole log: python -m evaluation.simulation [--seeds N | --replay SEED]"""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from rich.progress import track

from evaluation.simulation.world import simulate


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--replay", type=int)
    arguments = parser.parse_args()
    if arguments.replay is not None:
        violation = simulate(arguments.replay, verbose=True).violation
        print(violation or "no violation")
        return bool(violation)

    seen: Counter[str] = Counter()
    failures = 0
    with ProcessPoolExecutor() as pool:
        outcomes = pool.map(simulate, range(arguments.first, arguments.first + arguments.seeds), chunksize=10)
        for outcome in track(outcomes, "Simulating", total=arguments.seeds):
            seen += outcome.seen
            if outcome.violation:
                failures += 1
                print(f"seed {outcome.seed}: {outcome.violation}", flush=True)
    print(", ".join(f"{name} {count}" for name, count in sorted(seen.items())))
    print(f"{arguments.seeds - failures} of {arguments.seeds} seeds kept every promise")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
