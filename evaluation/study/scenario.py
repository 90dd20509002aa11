"""The study's two scenarios. Each was fixed before any result of it was looked at, and must not be tuned to one."""

from random import Random
from typing import NamedTuple

from capbroker import Fallback, Phase

SIZES = (20, 40, 80, 120, 160, 200)

UPLINK_MBPS = 200
PROFILES = {"telemetry": 0.5, "video-sd": 4, "video-hd": 10, "video-4k": 30}

# Each phase's modes, best first, with their seconds.
WORKFLOWS: dict[str, dict[str, dict[str, float]]] = {
    "inspection": {
        "approach": {"telemetry": 30},
        "inspect": {"video-4k": 60, "video-hd": 80, "video-sd": 110},
        "report": {"video-hd": 20, "video-sd": 40},
    },
    "patrol": {
        "outward": {"video-hd": 60, "video-sd": 75},
        "turn": {"telemetry": 20},
        "back": {"video-hd": 60, "video-sd": 75},
    },
    "pallet": {
        "fetch": {"telemetry": 40},
        "lift": {"video-sd": 30, "telemetry": 45},
        "deliver": {"telemetry": 40},
    },
}
# Each phase's seconds are multiplied by a factor from this range.
SPREAD = (0.75, 1.25)

# Every agent arrives once, within this time.
ARRIVALS_S = 600
# How long an agent may stand still in all, before its workflow and within it.
PATIENCE_S = 120
RETRY_S = 10

DROP_S = 60
DROP_MBPS = 80
# The first drop is known from the outset. The second is sudden, and says when it will end. The third says nothing.
DROP_STARTS_S = ((60, 160), (240, 340), (420, 520))

# The second scenario is the first in a rougher plant. A phase really takes its declared time multiplied by a factor
# from this range, which the agent does not know. An agent that stands still within a phase must do that phase again.
REAL_SPREAD = (0.7, 1.3)
# This share of its workflows is urgent. The others have priority 0.
URGENT_SHARE = 0.2
URGENT_PRIORITY = 10


class Job(NamedTuple):
    arrival_s: float
    workflow_id: str
    phases: tuple[Phase, ...]
    # For each phase, its real time over its declared time.
    real_factors: tuple[float, ...]
    priority: int = 0
    stop_loses_work: bool = False


class Workload(NamedTuple):
    jobs: list[Job]
    drops_s: list[float]


def draw(agents: int, seed: int) -> Workload:
    """All that the seed decides. Every way of asking gets the same."""
    random = Random(f"{seed} {agents}")
    drops_s = [random.uniform(*between) for between in DROP_STARTS_S]
    jobs = []
    for _ in range(agents):
        workflow_id = random.choice(list(WORKFLOWS))
        phases = (scaled(name, modes, random.uniform(*SPREAD)) for name, modes in WORKFLOWS[workflow_id].items())
        as_declared = (1.0,) * len(WORKFLOWS[workflow_id])
        jobs.append(Job(random.uniform(0, ARRIVALS_S), workflow_id, tuple(phases), as_declared))
    return Workload(jobs, drops_s)


def draw_rough(agents: int, seed: int) -> Workload:
    """The second scenario. It has the arrivals, declared times and drops of the first."""
    random = Random(f"rough {seed} {agents}")
    workload = draw(agents, seed)
    jobs = [
        job._replace(
            real_factors=tuple(random.uniform(*REAL_SPREAD) for _ in job.phases),
            priority=URGENT_PRIORITY if random.random() < URGENT_SHARE else 0,
            stop_loses_work=True,
        )
        for job in workload.jobs
    ]
    return Workload(jobs, workload.drops_s)


def scaled(name: str, modes: dict[str, float], factor: float) -> Phase:
    best, *others = (Fallback(profile=profile, duration_s=seconds * factor) for profile, seconds in modes.items())
    return Phase(name=name, fallbacks=tuple(others), **dict(best))
