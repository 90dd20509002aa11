"""Runs each scenario for each way of asking, size and seed, and measures each run."""

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from statistics import fmean
from typing import NamedTuple

from capbroker_schemas.capacity import CapacityChange
from capbroker_schemas.fields import moment
from evaluation.study import scenario
from evaluation.study.agents import Agent, Committing, PhaseByPhase
from evaluation.study.cell import EPOCH, Cell
from ia_simulator.work import measures_of
from na_adapter.settings import UPLINK, DomainSettings

SCENARIOS: dict[str, Callable[[int, int], scenario.Workload]] = {"Exact": scenario.draw, "Rough": scenario.draw_rough}


class Way(NamedTuple):
    commits: bool
    retry_s: float

    def __str__(self) -> str:
        return "Commitments" if self.commits else f"Phase by phase, retrying every {self.retry_s:g} s"


COMMITTING = Way(True, scenario.RETRY_S)
BASELINES = Way(False, scenario.RETRY_S), Way(False, 1)
WAYS = COMMITTING, *BASELINES


class Setting(NamedTuple):
    scenario: str
    fallbacks: bool
    agents: int


# By the name of a measure. A run has none for a kind of workflow that it did not draw.
Measures = dict[str, float]
# For each setting and way of asking, a run for each seed.
Study = dict[Setting, dict[Way, list[Measures]]]


def run_study(seeds: Sequence[int], sizes: Sequence[int]) -> Study:
    settings = [Setting(*each) for each in product(SCENARIOS, (True, False), sizes)]
    study: Study = {setting: {way: [] for way in WAYS} for setting in settings}
    runs = list(product(seeds, settings, WAYS))
    with ProcessPoolExecutor() as pool:
        for (seed, setting, way), measures in zip(runs, pool.map(_run, runs), strict=True):
            study[setting][way].append(measures)
            if (setting, way) == (settings[-1], WAYS[-1]):
                print(f"study: seed {seed} is done", file=sys.stderr)
    return study


def _run(run: tuple[int, Setting, Way]) -> Measures:
    seed, setting, way = run
    return measure(play(way, setting.fallbacks, SCENARIOS[setting.scenario](setting.agents, seed)))


def play(way: Way, fallbacks: bool, workload: scenario.Workload, *, shortcuts: bool = True) -> list[Agent]:
    profiles = {profile: {UPLINK: mbps} for profile, mbps in scenario.PROFILES.items()}
    cell = Cell(DomainSettings(capacity={UPLINK: scenario.UPLINK_MBPS}, profiles=profiles), shortcuts=shortcuts)

    def tell(at_s: float, mbps: float, **timing: object) -> None:
        cell.at(EPOCH + at_s, partial(cell.change_capacity, CapacityChange.model_validate({UPLINK: mbps} | timing)))

    announced, sudden, open_ended = workload.drops_s
    tell(0, scenario.DROP_MBPS, start_at=moment(EPOCH + announced), duration_s=scenario.DROP_S)
    tell(sudden, scenario.DROP_MBPS, duration_s=scenario.DROP_S)
    tell(open_ended, scenario.DROP_MBPS)
    tell(open_ended + scenario.DROP_S, scenario.UPLINK_MBPS)
    kind = Committing if way.commits else PhaseByPhase
    agents: list[Agent] = [kind(f"agent-{n}", job, cell, fallbacks, way.retry_s) for n, job in enumerate(workload.jobs)]
    cell.run(lambda: all(each.is_over for each in agents))
    return agents


def measure(agents: list[Agent]) -> Measures:
    """All but `waiting_s` and `switches` are percentages."""
    works, until = [each.work for each in agents], EPOCH + scenario.ARRIVALS_S
    uses = (use for each in works for use in each.uses if use.start < until)
    used = sum(scenario.PROFILES[use.profile] * (min(use.end, until) - use.start) for use in uses)
    lost = len(scenario.DROP_STARTS_S) * scenario.DROP_S * (scenario.UPLINK_MBPS - scenario.DROP_MBPS)
    bits = [sum(scenario.PROFILES[phase.profile] * phase.duration_s for phase in each.phases) for each in works]
    measures = measures_of(works) | {
        "bits": 100 * fmean([each.is_complete for each in works], bits),
        "utilisation": 100 * used / (scenario.UPLINK_MBPS * scenario.ARRIVALS_S - lost),
    }
    groups: dict[str, list[bool]] = {}
    for each in agents:
        for group in each.job.workflow_id, "urgent" if each.job.priority else "ordinary":
            groups.setdefault(group, []).append(each.work.is_complete)
    return measures | {group: 100 * fmean(completed) for group, completed in groups.items()}
