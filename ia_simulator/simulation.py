"""Plays a scenario against a Broker, through the public client alone."""

import asyncio
from random import Random
from secrets import token_hex
from time import monotonic
from typing import Protocol

from capbroker import Client, Event, Refusal
from ia_simulator.agent import Agent
from ia_simulator.scenario import Drop, Scenario
from ia_simulator.summary import Outcome, Summary

_PACE = (0.8, 1.0)


class Observer(Protocol):
    def on_event(self, event: Event) -> None: ...
    def on_drop(self, drop: Drop) -> None: ...
    def on_outcome(self, outcome: Outcome) -> None: ...


def draw(scenario: Scenario) -> list[tuple[float, float]]:
    """All that the seed decides: each agent's arrival in seconds, and its pace."""
    random = Random(scenario.seed)
    return [(random.uniform(0, scenario.arrival_window_s), random.uniform(*_PACE)) for _ in range(scenario.agents)]


async def simulate(client: Client, scenario: Scenario, observer: Observer) -> Summary:
    """Returns when every agent has ended and every drop has passed. If cancelled, it aborts what is unfinished."""

    async def arrive(agent: Agent, after_s: float) -> None:
        await asyncio.sleep(after_s)
        await agent.run(client)
        observer.on_outcome(agent.outcome)

    async def play(drop: Drop) -> None:
        await asyncio.sleep(drop.at_s)
        await client.set_capacity(drop.capacity, domain=scenario.domain, duration_s=drop.duration_s)
        observer.on_drop(drop)
        await asyncio.sleep(drop.duration_s)

    # Not from the seed: under the same key, a second run would be a duplicate of the first.
    key = f"run-{token_hex(4)}"
    outcomes, began = [], monotonic()
    try:
        async with asyncio.TaskGroup() as group:
            for index, (arrival_s, pace) in enumerate(draw(scenario)):
                agent = Agent(f"sim-{index + 1}", key, scenario.demand(index), pace, observer.on_event)
                outcomes.append(agent.outcome)
                group.create_task(arrive(agent, arrival_s))
            for drop in scenario.drops:
                group.create_task(play(drop))
    except ExceptionGroup as errors:  # Before Python 3.11.4, what `except*` raises is put in a group again.
        if all(isinstance(each, Refusal | BrokenPipeError) for each in errors.exceptions):
            raise errors.exceptions[0] from None
        raise
    return Summary.of(outcomes, scenario.seed, monotonic() - began)
