"""How long the planner takes for 50 phases of 4 modes, on envelopes that are drawn to be awkward."""

from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from random import Random
from time import monotonic, process_time
from typing import NamedTuple

from capbroker import Demand, Envelope, NoPlan, Segment, Support, plan
from capbroker_schemas.fields import moment
from evaluation.experiments.tables import DOCS, durations, publish, run_table, table
from evaluation.rig.timing import Timing

PHASES = 50
SAMPLES = 20

_NOW = 1_900_000_000
_PROFILES = ("full", "reduced", "low", "least")
# Covers the latest start, and every phase in its slowest mode.
_HORIZON_S = 12_000


class Case(NamedTuple):
    segments: int
    start_within_s: float
    prefer: str = "quality"
    # If given, the last phase has a profile of its own, in one window that is this much longer than the phase.
    last_window_s: float | None = None
    # The chance that a segment has no room for the best profile. Each lower one is short a quarter as often.
    full: float = 0.1


CASES = {
    "An empty cell": Case(1, 3600, full=0),
    "100 segments": Case(100, 3600),
    "1,000 segments": Case(1000, 3600),
    "1,000 segments, the soonest start": Case(1000, 3600, "soonest"),
    "1,000 segments, a fixed start": Case(1000, 0),
    "1,000 segments, nearly full": Case(1000, 3600, full=0.95),
    "1,000 segments, 1 s of play at the end": Case(1000, 3600, last_window_s=1),
    "1,000 segments, 1 ms of play, soonest": Case(1000, 3600, "soonest", last_window_s=0.001),
    "A fixed start, 1 ms of play at the end": Case(1, 0, last_window_s=0.001, full=0),
}


class Planning(NamedTuple):
    planned: int
    timing: Timing


def report(docs: Path, seed: int, samples: int = SAMPLES) -> None:
    began = monotonic()
    rows = [
        [name, f"{planned} of {timing.samples}", durations(timing.p50), durations(timing.slowest)]
        for name, (planned, timing) in measure_planning(seed, samples).items()
    ]
    run = run_table("python -m benchmarks.planning", monotonic() - began)
    publish(
        docs / "guides/planner.md",
        {"Planning": table(["Case", "A plan exists", "Median", "Slowest"], rows), "Run": run},
    )


def measure_planning(seed: int, samples: int) -> dict[str, Planning]:
    """Processor time, from the demand and the envelope to the trajectory or the obstacle."""
    results = {}
    for name, case in CASES.items():
        planned, taken = 0, []
        for sample in range(samples):
            demand, envelope = _draw(case, Random(f"{seed} {name} {sample}"))
            began = process_time()
            with suppress(NoPlan):
                plan(demand, envelope, now=moment(_NOW))
                planned += 1
            taken.append(process_time() - began)
        results[name] = Planning(planned, Timing.of(taken))
    return results


def _draw(case: Case, random: Random) -> tuple[Demand, Envelope]:
    """No two durations are alike, and none is round, so no two choices of modes end at the same time."""
    phases = []
    for index in range(PHASES):
        seconds = sorted(random.uniform(20, 120) for _ in _PROFILES)
        best, *others = ({"profile": p, "duration_s": s} for p, s in zip(_PROFILES, seconds, strict=True))
        phases.append({"name": f"phase-{index}", "fallbacks": others} | best)

    edges = [0, *sorted(random.uniform(0, _HORIZON_S) for _ in range(case.segments - 1)), _HORIZON_S]
    segments = []
    for start, end in pairwise(edges):
        luck = random.random()
        room = {each: Support(available=int(luck >= case.full / 4**rank)) for rank, each in enumerate(_PROFILES)}
        segments.append(Segment(start=moment(_NOW + start), end=moment(_NOW + end), profiles=room))
    if case.last_window_s is not None:
        phases[-1] = {"name": "last", "profile": "rare", "duration_s": 60}
        opens = _NOW + random.uniform(3000, 4000)
        closes = opens + 60 + case.last_window_s
        segments.append(Segment(start=moment(opens), end=moment(closes), profiles={"rare": Support(available=1)}))

    limits = {"start_within_s": case.start_within_s, "prefer": case.prefer}
    demand = Demand.model_validate({"workflow_id": "w", "device": {"ipv4": "10.0.0.1"}, "phases": phases} | limits)
    times = {"issued_at": moment(_NOW), "valid_until": moment(_NOW + 60)}
    return demand, Envelope(envelope_id="e", domain="default", segments=tuple(segments), **times)


if __name__ == "__main__":
    report(DOCS, seed=1)
