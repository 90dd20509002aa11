"""What a run needs of the processes that it harms."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AsyncExitStack
from inspect import isawaitable
from pathlib import Path
from typing import Any, Self

from evaluation.chaos.load import Load
from evaluation.chaos.schedule import Fault

# Ends a run that hangs, and measures nothing.
PATIENCE_S = 120


class Broken(Exception):
    """The run cannot go on."""


class SetUp(ABC):
    """Its supervisor restarts only what it has stopped itself."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        # A wiped directory is moved out of the server's reach, and so can still be read as evidence.
        self.wiped: list[Path] = []

    @property
    @abstractmethod
    def url(self) -> str:
        """Of NATS."""

    @abstractmethod
    async def _open(self, resources: AsyncExitStack) -> None:
        """Start every process."""

    @abstractmethod
    async def ride_out(self, fault: Fault, load: Load) -> float:
        """Strike, and return the seconds that it cost, once all is well again."""

    @abstractmethod
    async def query(self, sql: str) -> list[Any]:
        """Read the Broker's store."""

    @abstractmethod
    def statuses(self) -> dict[str, int | None]:
        """The exit status of each process that should be running."""

    async def own_checks(self) -> dict[str, list[str]]:
        """The promises that only this set-up makes, each with its breaches."""
        return {}

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as resources:
            await self._open(resources)
            self._resources = resources.pop_all()
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._resources.aclose()

    async def admission(self, load: Load, cause: str) -> float:
        """An admission takes NATS, both services and both stores."""
        since = time.monotonic()
        await self.until(lambda: load.newest_admitted > since, f"after {cause}, no new robot was admitted")
        return time.monotonic() - since

    async def until(self, condition: Callable[[], object], complaint: str) -> None:
        """`condition` may be async."""
        try:
            async with asyncio.timeout(PATIENCE_S):
                while not (await holds if isawaitable(holds := condition()) else holds):
                    self.check_alive()
                    await asyncio.sleep(0.05)
        except TimeoutError:
            raise Broken(f"{complaint} in {PATIENCE_S} s") from None

    def check_alive(self) -> None:
        for name, status in self.statuses().items():
            if status is not None:
                raise Broken(f"{name} exited by itself, with status {status}")
