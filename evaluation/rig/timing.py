"""Durations, and their percentiles."""

from collections.abc import Callable
from math import ceil
from time import perf_counter
from typing import NamedTuple, ParamSpec

P = ParamSpec("P")


class Timing(NamedTuple):
    """In seconds. A percentile is the nearest rank, so with few samples the high ones are the slowest."""

    samples: int
    p50: float
    p95: float
    p99: float
    slowest: float

    @classmethod
    def of(cls, durations: list[float]) -> "Timing":
        ranked = sorted(durations)
        return cls(len(ranked), *(ranked[ceil(share * len(ranked)) - 1] for share in (0.5, 0.95, 0.99, 1)))


def timed(call: Callable[P, object], *args: P.args, **kwargs: P.kwargs) -> float:
    start = perf_counter()
    call(*args, **kwargs)
    return perf_counter() - start
