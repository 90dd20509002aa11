"""`capbroker up`, with its NATS and both its stores on one small disk, which fills."""

import asyncio
import shutil
import time
from contextlib import AsyncExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from capbroker.nats.context import OwnServer
from evaluation.chaos.launched import Launched
from evaluation.chaos.load import Load
from evaluation.chaos.schedule import Fault
from evaluation.chaos.set_up import SetUp
from evaluation.rig.ports import lasting_port
from evaluation.rig.rig import query
from evaluation.rig.small_disk import SmallDisk, enter_own_namespace

_MEGABYTES = 256
_TOP_UP_S = 0.1


class Embedded(SetUp):
    @staticmethod
    def prepare() -> str | None:
        try:
            enter_own_namespace()
            with TemporaryDirectory() as directory, SmallDisk(Path(directory, "disk"), 1):
                return None
        except OSError as error:
            return f"A full disk needs root, or a user namespace that may mount a tmpfs ({error})."

    @property
    def url(self) -> str:
        return OwnServer(self.services["up"].url)

    async def _open(self, resources: AsyncExitStack) -> None:
        self._disk = resources.enter_context(SmallDisk(self._directory / "disk", _MEGABYTES))
        up = self.services["up"] = Launched(self._directory, "up", "--data", "disk/data", "--port", lasting_port())
        await resources.enter_async_context(up)
        resources.callback(shutil.copy, self._disk.path / "data/nats/nats-server.log", self._directory)

    async def ride_out(self, fault: Fault, load: Load) -> float:
        """The seconds from when there is room again until a new robot is admitted."""
        until = time.monotonic() + fault.lasts_s
        while time.monotonic() < until:
            self._disk.fill()  # Again and again, since NATS and SQLite free some room.
            await asyncio.sleep(_TOP_UP_S)
        self._disk.make_room()
        return await self.admission(load, str(fault))

    async def query(self, sql: str) -> list[Any]:
        return query(self._disk.path / "data/broker.db", sql)
