"""Follows some sizes over a run, to see whether they level off."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

_SAMPLES = 120


@asynccontextmanager
async def sampling(
    read: Callable[[], Awaitable[dict[str, float]]], seconds: float
) -> AsyncIterator[dict[str, list[float]]]:
    """The samples, by name, are spread evenly over `seconds`. Leaving the block waits for the last."""
    samples: dict[str, list[float]] = defaultdict(list)
    clock = asyncio.get_running_loop().time

    async def keep_sampling(began: float) -> None:
        for number in range(_SAMPLES):
            await asyncio.sleep(began + seconds * number / _SAMPLES - clock())
            for name, value in (await read()).items():
                samples[name].append(value)

    async with asyncio.TaskGroup() as group:
        group.create_task(keep_sampling(clock()))
        yield samples


def peaks(samples: list[float]) -> list[float]:
    """The highest in each quarter of the run."""
    return [max(samples[len(samples) * quarter // 4 : len(samples) * (quarter + 1) // 4]) for quarter in range(4)]


def growth(samples: list[float]) -> float:
    """In percent, from the second quarter's peak to the last's. The first is left for filling up."""
    _, second, _, last = peaks(samples)
    return (last / second - 1) * 100
