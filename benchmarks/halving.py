"""A full cell of jobs with slower fallbacks is halved. How many end, when is it at rest, and at what cost?"""

import asyncio
import time
from random import Random
from statistics import median
from typing import Any, NamedTuple

from nats.aio.msg import Msg

from benchmarks.doors import Door, connected
from benchmarks.load import demand, new_id, repeat, set_uplink, trajectory
from benchmarks.options import Options
from benchmarks.report import Findings, Target, figure, spread, table
from benchmarks.systems import Stack
from capbroker.nats.connection import Connection
from na_adapter.settings import DomainSettings

DOMAIN = "cell"
MBPS = {profile: needs["uplink_mbps"] for profile, needs in DomainSettings().profiles.items()}
# Each fallback, and how much longer a phase takes on it.
_FALLBACKS = {"video-sd": 1.4, "telemetry": 2.0}
# So many times the usual number of jobs, and the seconds within which that cell must be at rest.
_SIZES = {1: 1.0, 5: 5.0}


class Halving(NamedTuple):
    rest_s: float
    events: int
    ended: int


class Cell:
    def __init__(self, connection: Connection, jobs: int, quiet_s: float) -> None:
        self._connection = connection
        self._jobs = jobs
        self._quiet_s = quiet_s
        self._heard_at = 0.0
        # Of the jobs, since the cell was filled or its capacity last changed.
        self.events = self.ended = 0

    async def fill(self, door: Door, mbps_each: float = MBPS["video-hd"], **terms: object) -> None:
        random = Random(1)

        async def start_one(_: str) -> None:
            phases = [phase(f"p{index}", random.uniform(600, 1200)) for index in range(3)]
            commitment_id = new_id("job")
            await demand(
                door, commitment_id, "submit", trajectory(phases=phases, domain=DOMAIN, recovery="auto", **terms)
            )
            await demand(door, commitment_id, "start")

        await self._connection.subscribe("qos.evt.job.>", cb=self._note)
        await self.carry(mbps_each)
        await repeat(self._jobs, start_one)
        await self._rest()
        self.events = 0

    async def carry(self, mbps_each: float) -> Halving:
        """Change the capacity to that much for each job."""
        began = time.perf_counter()
        self.events = self.ended = 0
        await set_uplink(self._connection, DOMAIN, self._jobs * mbps_each)
        self._heard_at = time.perf_counter()
        await self._rest()
        return Halving(self._heard_at - began, self.events, self.ended)

    async def _rest(self) -> None:
        while (left_s := self._heard_at + self._quiet_s - time.perf_counter()) > 0:
            await asyncio.sleep(left_s)

    async def _note(self, event: Msg) -> None:
        self._heard_at = time.perf_counter()
        self.events += 1
        self.ended += event.subject.endswith((".recover_fail", ".timeout"))


async def halving(options: Options) -> Findings:
    rows, targets = [], []
    for times, limit_s in _SIZES.items():
        jobs, runs, idle = options.workflows * times, [], 0.0
        for repetition in range(options.repeats):
            async with Stack(domain=DOMAIN) as stack, stack.door() as door, connected(stack.nats.url) as connection:
                cell = Cell(connection, jobs, options.quiet_seconds)
                await cell.fill(door)
                runs.append(await cell.carry(MBPS["video-hd"] / 2))
                if repetition == 0:
                    lowest = await cell.carry(MBPS["telemetry"])
                    before = stack.cpu_s()["adapter"]
                    await asyncio.sleep(options.idle_seconds)
                    idle = 100 * (stack.cpu_s()["adapter"] - before) / options.idle_seconds
        rest_s, ended = [each.rest_s for each in runs], sum(each.ended for each in (*runs, lowest))
        rows.append(
            [f"{jobs:,}", str(ended), spread(rest_s), figure(median(each.events for each in runs) / jobs), figure(idle)]
        )
        targets += [
            Target.under(f"A full cell of {jobs:,} is halved: until it is at rest", median(rest_s), "s", limit_s),
            Target.under(f"A full cell of {jobs:,} is halved: jobs that end", ended, "jobs", 1),
            Target.under(f"Idle: CPU of an adapter with {jobs:,} on fallbacks", idle, "% of a core", 2),
        ]
    header = "Jobs", "Ended", "Until at rest, s", "Events for each job", "Idle adapter, % of a core"
    return Findings({"Halving": table(header, rows)}, targets)


def phase(name: str, seconds: float) -> dict[str, Any]:
    fallbacks = [{"profile": profile, "duration_s": seconds * slower} for profile, slower in _FALLBACKS.items()]
    return {"name": name, "profile": "video-hd", "duration_s": seconds, "fallbacks": fallbacks}
