"""What a run needs of the processes that it harms."""

import asyncio
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from inspect import isawaitable
from itertools import product
from pathlib import Path
from typing import Any, Self

from evaluation.chaos.cell import SETTINGS
from evaluation.chaos.launched import Launched
from evaluation.chaos.load import Command, Load
from evaluation.chaos.schedule import Fault

# Ends a run that hangs, and measures nothing.
PATIENCE_S = 120


class Broken(Exception):
    """The run cannot go on."""


class SetUp(ABC):
    """Its supervisor restarts only what it has stopped itself."""

    settings = SETTINGS

    @staticmethod
    def prepare() -> str | None:
        """Call it before any run. It returns what keeps this machine from making the set-up's faults, if anything."""
        return None if sys.platform == "linux" else "The run needs Linux."

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self.services: dict[str, Launched] = {}
        # A wiped directory is moved out of the server's reach, and so can still be read as evidence.
        self.wiped: list[Path] = []
        # The commands whose commits a promotion may have lost, and with them their Request-Ids.
        self.forgotten: set[Command] = set()

    @property
    @abstractmethod
    def url(self) -> str:
        """Of NATS."""

    @property
    def robots_url(self) -> str:
        return self.url

    @property
    def node_urls(self) -> list[str]:
        """Of each part of NATS that a fault can cut off from the rest."""
        return [self.url]

    @abstractmethod
    async def _open(self, resources: AsyncExitStack) -> None:
        """Start every process."""

    @abstractmethod
    async def ride_out(self, fault: Fault, load: Load) -> float:
        """Strike, and return the seconds that it cost, once all is well again."""

    @abstractmethod
    async def query(self, sql: str) -> list[Any]:
        """Read the Broker's store."""

    def statuses(self) -> dict[str, int | None]:
        """The exit status of each process that should be running."""
        return {name: each.process.returncode for name, each in self.services.items()}

    def notes(self, kind: str) -> list[Any]:
        return [note for each in self.services.values() for note in each.notes(kind)]

    async def is_ready(self) -> bool:
        return all(await asyncio.gather(*(each.passes("/readyz") for each in self.services.values())))

    async def recovery_from(self, cause: str) -> None:
        for path, (name, service) in product(("/readyz", "/healthz"), self.services.items()):
            await self.until(partial(service.passes, path), f"after {cause}, {name}'s {path} did not return to 200")

    async def own_checks(self) -> dict[str, list[str]]:
        """The promises that only this set-up makes, each with its breaches."""
        return {}

    async def __aenter__(self) -> Self:
        (self._directory / "settings.toml").write_text(self.settings)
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
