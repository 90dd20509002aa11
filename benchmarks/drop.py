"""A drop in capacity that makes every commitment of a domain step down, and how long they take to recover."""

import asyncio
import json
import time
from statistics import median

from nats.aio.msg import Msg

from benchmarks.doors import Door, connected
from benchmarks.load import PATIENCE_S, demand, new_id, repeat, set_uplink, trajectory
from benchmarks.options import Options
from benchmarks.report import Findings, Target, spread, table
from benchmarks.systems import ROOM_MBPS, Stack
from capbroker.nats.connection import Connection
from na_adapter.settings import DomainSettings

DOMAIN = "cell"
_BEST, _FALLBACK = "video-4k", "video-hd"
_PHASE = {"name": "film", "profile": _BEST, "duration_s": 3600, "fallbacks": [{"profile": _FALLBACK}]}


class Cameras:
    """Active `auto` commitments with a domain to themselves. Their events say where each stands."""

    def __init__(self, connection: Connection, count: int) -> None:
        self._connection = connection
        self._count = count
        self._wanted = _BEST
        self._there: set[str] = set()
        self._all_there = asyncio.Event()

    async def start(self, door: Door) -> None:
        async def start_one(_: str) -> None:
            commitment_id = new_id("camera")
            await demand(door, commitment_id, "submit", trajectory(phases=[_PHASE], domain=DOMAIN, recovery="auto"))
            await demand(door, commitment_id, "start")

        await self._connection.subscribe("qos.evt.camera.>", cb=self._note)
        await self._connection.flush()
        await repeat(self._count, start_one)
        await asyncio.wait_for(self._all_there.wait(), PATIENCE_S)

    async def drop(self) -> float:
        """Leave just the room for all on their fallback. Returns the seconds until all are active on it."""
        return await self._change(self._count * DomainSettings().profiles[_FALLBACK]["uplink_mbps"], _FALLBACK)

    async def restore(self) -> float:
        return await self._change(ROOM_MBPS, _BEST)

    async def _change(self, uplink_mbps: float, wanted: str) -> float:
        self._wanted = wanted
        self._there.clear()
        self._all_there.clear()
        began = time.perf_counter()
        await set_uplink(self._connection, DOMAIN, uplink_mbps)
        await asyncio.wait_for(self._all_there.wait(), PATIENCE_S)
        return time.perf_counter() - began

    async def _note(self, event: Msg) -> None:
        commitment = json.loads(event.data)["commitment"]
        held = commitment["state"], commitment["enforcement"]["status"], commitment["enforcement"]["profile"]
        is_there = held == ("active", "applied", self._wanted)
        (self._there.add if is_there else self._there.discard)(commitment["commitment_id"])
        if len(self._there) == self._count:
            self._all_there.set()


async def drop(options: Options) -> Findings:
    drops_s, restores_s = [], []
    async with Stack(domain=DOMAIN) as stack, stack.door() as door, connected(stack.nats.url) as connection:
        cameras = Cameras(connection, options.workflows)
        await cameras.start(door)
        for _ in range(options.repeats):
            drops_s.append(await cameras.drop())
            restores_s.append(await cameras.restore())
    header = "Commitments", "Until all are active on the fallback, s", "Until all are back, once restored, s"
    return Findings(
        {"Drop": table(header, [[f"{options.workflows:,}", spread(drops_s), spread(restores_s)]])},
        [Target.under("A capacity drop, until all are active again", median(drops_s), "s", 3, 1)],
    )
