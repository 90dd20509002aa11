"""Plays one scenario twice against a Broker: with commitments, and then asking for QoS phase by phase."""

from statistics import fmean
from typing import Protocol, Self

from pydantic import BaseModel

from capbroker import Client
from ia_simulator.contender import Committing, Contender, PhaseByPhase
from ia_simulator.scenario import Drop, Scenario
from ia_simulator.simulation import draw, new_key, play
from ia_simulator.work import measures_of


class Observer(Protocol):
    def on_way(self, way: str) -> None: ...
    def on_drop(self, drop: Drop) -> None: ...
    def on_end(self) -> None: ...


class Result(BaseModel):
    """Of one way of asking. `by_workflow` is the percentage completed of each `workflow_id`."""

    completed: float
    quality: float
    waiting_s: float
    stood_still: float
    failed_midway: float
    switches: float
    by_workflow: dict[str, float]
    last_refusal: str | None

    @classmethod
    def of(cls, agents: list[Contender]) -> Self:
        kinds: dict[str, list[bool]] = {}
        for agent in agents:
            kinds.setdefault(agent.job.workflow_id, []).append(agent.work.is_complete)
        return cls(
            **{name: round(value, 2) for name, value in measures_of([agent.work for agent in agents]).items()},
            by_workflow={kind: round(100 * fmean(kinds[kind]), 2) for kind in sorted(kinds)},
            last_refusal=next((agent.last_refusal for agent in reversed(agents) if agent.last_refusal), None),
        )


class Comparison(BaseModel):
    seed: int
    agents: int
    commitments: Result
    phase_by_phase: Result


async def compare(client: Client, scenario: Scenario, observer: Observer) -> Comparison:
    observer.on_way("for whole workflows")
    ours = await _run(client, scenario, Committing, observer)
    observer.on_way("phase by phase")
    theirs = await _run(client, scenario, PhaseByPhase, observer)
    return Comparison(seed=scenario.seed, agents=scenario.agents, commitments=ours, phase_by_phase=theirs)


async def _run(client: Client, scenario: Scenario, kind: type[Contender], observer: Observer) -> Result:
    key, paces, agents = new_key(), [pace for _, pace in draw(scenario)], list[Contender]()

    async def run(index: int) -> None:
        agents.append(agent := kind(client, scenario, index, paces[index], key))
        await agent.run()
        observer.on_end()

    await play(client, scenario, run, observer.on_drop)
    return Result.of(agents)
