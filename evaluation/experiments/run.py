"""Runs the experiments at full size, and says which of the required results do not hold."""

import asyncio
import gc
import logging
import os
import sys
import time
from collections.abc import Callable, Coroutine, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from typing import TypeVar

import uvloop

from capbroker_runtime.telemetry.logs import configure_logging
from evaluation.experiments.checker import Failures
from evaluation.experiments.faults import Mix, Variant, inject_faults
from evaluation.experiments.loss import OneAttempt, Shipped, Sweep, as_shipped, sweep, with_one_attempt
from evaluation.experiments.overhead import Overhead, measure_overhead
from evaluation.experiments.synchronizer import Synchronizer, measure_synchronizer

K = TypeVar("K")
T = TypeVar("T")

COMMITMENTS = 1000
LOSSES = (0.0, 0.02, 0.05, 0.1, 0.2)
# K counts workflows, which gives the paper's nine passes at 100. Its K of 3,000 would repeat the run of 1,000.
SWEEP = (10, 30, 100, 300, 1000)
SYNCHRONIZER_SIZES = (1, 10, 100, 1000, 10_000, 100_000)
MOST_PASSES = 100
OVERHEAD_SIZES = (1, 10, 100, 100_000)
OVERHEAD_SAMPLES = 2000

MIN_ADMITTED = 0.995
OWN_CLASS = {
    Variant.NO_IDEMPOTENCY: "duplicate",
    Variant.NO_ENVELOPE_VALIDATOR: "stale",
    Variant.NO_LIFECYCLE_MANAGER: "illegal",
    Variant.NO_NOTIFICATION_MANAGER: "divergence",
}


@dataclass(frozen=True)
class Results:
    seed: int
    duration_s: float
    faults: dict[Variant, Failures]
    one_attempt: dict[float, OneAttempt]
    shipped: dict[float, Shipped]
    sweep: dict[int, Sweep]
    synchronizer: Synchronizer
    overhead: Overhead

    def shortfalls(self) -> Iterator[str]:
        """Only counts are required. Timings depend on the machine, and are for the reader to judge."""
        if any(full := self.faults[Variant.FULL]):
            yield f"the full Broker has failures: {full}"
        for variant, failure_class in OWN_CLASS.items():
            if not getattr(self.faults[variant], failure_class):
                yield f"the checker did not catch {variant}"
        for loss, once in self.one_attempt.items():
            if once.after or once.second_pass:
                yield f"one pass did not repair everything at {loss:.0%} loss: {once}"
        for loss, shipped in self.shipped.items():
            if shipped.admitted < MIN_ADMITTED:
                yield f"only {shipped.admitted:.1%} were admitted at {loss:.0%} loss"
            if shipped.inconsistent:
                yield f"{shipped.inconsistent} were left inconsistent at {loss:.0%} loss"


async def run_experiments(seed: int) -> Results:
    runs = _Runs(total=len(Variant) + 2 * len(LOSSES) + len(SWEEP) + 2)
    # The timed runs come first, each alone on the machine and in a new process.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        overhead = await runs.one(
            pool, "local overhead", partial(measure_overhead, OVERHEAD_SIZES, OVERHEAD_SAMPLES, seed)
        )
        synchronizer = await runs.one(
            pool, "synchronizer cost", partial(measure_synchronizer, SYNCHRONIZER_SIZES, MOST_PASSES)
        )

    # One more than there are cores, since a lossy run spends part of its time waiting for resends.
    pool = ProcessPoolExecutor(min(os.cpu_count() or 1, 8) + 1, get_context("spawn"), _collect_seldom)
    size = {"commitments": COMMITMENTS, "seed": seed}
    try:
        faults, shipped, swept, one_attempt = await asyncio.gather(
            runs.each(pool, "faults: {}", partial(inject_faults, mix=Mix(), seed=seed), Variant),
            runs.each(pool, "{:.0%} loss, as shipped", partial(as_shipped, **size), LOSSES),
            runs.each(pool, "a pass every {}", partial(sweep, **size), SWEEP),
            runs.each(pool, "{:.0%} loss, one attempt", partial(with_one_attempt, **size), LOSSES),
        )
    finally:
        pool.shutdown(cancel_futures=True)
    return Results(seed, runs.elapsed_s, faults, one_attempt, shipped, swept, synchronizer, overhead)


class _Runs:
    """Hands runs to worker processes, and shows their progress."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._done = 0
        self._began = time.monotonic()

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._began

    async def one(self, pool: Executor, name: str, run: Callable[[], Coroutine[None, None, T]]) -> T:
        result = await asyncio.wrap_future(pool.submit(_in_worker, run))
        self._done += 1
        print(f"[{self._done:2}/{self._total}] {self.elapsed_s:4.0f} s  {name}", file=sys.stderr)
        return result

    async def each(
        self, pool: Executor, name: str, run: Callable[[K], Coroutine[None, None, T]], cases: Iterable[K]
    ) -> dict[K, T]:
        started = {case: self.one(pool, name.format(case), partial(run, case)) for case in cases}
        return dict(zip(started, await asyncio.gather(*started.values()), strict=True))


def _in_worker(run: Callable[[], Coroutine[None, None, T]]) -> T:
    configure_logging(logging.ERROR)
    return uvloop.run(run())


def _collect_seldom() -> None:
    """For the runs that only count. The timed ones keep Python's own settings."""
    gc.set_threshold(100_000)
