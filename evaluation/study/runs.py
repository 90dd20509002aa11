"""Runs the scenario for each way of asking, size and seed, and measures each run."""

import sys
from collections.abc import Iterable, Sequence
from functools import partial
from math import nan
from statistics import fmean
from typing import NamedTuple

from capbroker_schemas.capacity import CapacityChange
from capbroker_schemas.fields import moment
from evaluation.study import scenario
from evaluation.study.agents import Agent, Committing, PhaseByPhase
from evaluation.study.cell import EPOCH, Cell
from na_adapter.settings import UPLINK, DomainSettings


class Way(NamedTuple):
    commits: bool
    fallbacks: bool

    def __str__(self) -> str:
        return ("Commitments" if self.commits else "Phase by phase") + (", fallbacks" if self.fallbacks else "")


WAYS = tuple(Way(commits, fallbacks) for fallbacks in (False, True) for commits in (True, False))


class Measures(NamedTuple):
    """Of one run. All but `waiting_s` are percentages."""

    completed: float
    failed_midway: float
    stopped_midway: float
    delivered_quality: float
    quality_of_completed: float
    waiting_s: float
    utilisation: float


# For each size and way of asking, a run for each seed.
Study = dict[int, dict[Way, list[Measures]]]


def run_study(seeds: Sequence[int], sizes: Iterable[int]) -> Study:
    study = {}
    for size in sizes:
        print(f"study: {size} agents", file=sys.stderr)
        study[size] = {way: [measure(play(way, scenario.draw(size, seed))) for seed in seeds] for way in WAYS}
    return study


def play(way: Way, workload: scenario.Workload) -> list[Agent]:
    profiles = {profile: {UPLINK: mbps} for profile, mbps in scenario.PROFILES.items()}
    # An envelope outlives the run, so that only changes call for a new one.
    cell = Cell(DomainSettings(capacity={UPLINK: scenario.UPLINK_MBPS}, profiles=profiles, envelope_ttl_s=3600))

    def tell(at_s: float, mbps: float, **timing: object) -> None:
        cell.at(EPOCH + at_s, partial(cell.change_capacity, CapacityChange.model_validate({UPLINK: mbps} | timing)))

    announced, sudden, open_ended = workload.drops_s
    tell(0, scenario.DROP_MBPS, start_at=moment(EPOCH + announced), duration_s=scenario.DROP_S)
    tell(sudden, scenario.DROP_MBPS, duration_s=scenario.DROP_S)
    tell(open_ended, scenario.DROP_MBPS)
    tell(open_ended + scenario.DROP_S, scenario.UPLINK_MBPS)
    kind = Committing if way.commits else PhaseByPhase
    agents: list[Agent] = [kind(f"agent-{n}", job, cell, way.fallbacks) for n, job in enumerate(workload.jobs)]
    cell.run()
    return agents


def measure(agents: list[Agent]) -> Measures:
    qualities = [_quality(each) for each in agents if each.completed]
    until = scenario.ARRIVALS_S
    uses = (use for each in agents for use in each.uses if use.start < until)
    used = sum(scenario.PROFILES[use.profile] * (min(use.end, until) - use.start) for use in uses)
    lost = len(scenario.DROP_STARTS_S) * scenario.DROP_S * (scenario.UPLINK_MBPS - scenario.DROP_MBPS)
    return Measures(
        completed=100 * fmean(each.completed for each in agents),
        failed_midway=100 * fmean(bool(each.uses) and not each.completed for each in agents),
        stopped_midway=100 * fmean(each.stopped_midway for each in agents),
        delivered_quality=100 * sum(qualities) / len(agents),
        quality_of_completed=100 * fmean(qualities) if qualities else nan,
        waiting_s=fmean(each.waited_s for each in agents),
        utilisation=100 * used / (scenario.UPLINK_MBPS * until - lost),
    )


def _quality(agent: Agent) -> float:
    """The mean over the phases that have a choice of modes. Within a phase, each mode counts by its time."""
    means = []
    for phase in agent.job.phases:
        if phase.fallbacks:
            worth = dict(zip(phase.modes, scenario.QUALITY, strict=False))
            uses = [use for use in agent.uses if use.phase == phase.name]
            means.append(fmean([worth[use.profile] for use in uses], [use.end - use.start for use in uses]))
    return fmean(means)
