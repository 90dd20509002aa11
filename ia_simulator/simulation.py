"""Plays a scenario against a Broker, through the public client alone."""

import asyncio
from collections.abc import Awaitable, Callable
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
    key, began = new_key(), monotonic()
    agents = [
        Agent(f"sim-{index + 1}", key, scenario.job(index), scenario.demand(index), pace, observer.on_event)
        for index, (_, pace) in enumerate(draw(scenario))
    ]

    async def run(index: int) -> None:
        await agents[index].run(client)
        observer.on_outcome(agents[index].outcome)

    await play(client, scenario, run, observer.on_drop)
    return Summary.of([agent.outcome for agent in agents], scenario.seed, monotonic() - began)


def new_key() -> str:
    """Not from the seed: under the same key, a second run would be a duplicate of the first."""
    return f"run-{token_hex(4)}"


async def play(
    client: Client, scenario: Scenario, run: Callable[[int], Awaitable[None]], on_drop: Callable[[Drop], None]
) -> None:
    """Has each agent, by its index, run from its arrival, and makes the drops."""

    async def arrive(index: int, after_s: float) -> None:
        await asyncio.sleep(after_s)
        await run(index)

    async def make(drop: Drop) -> None:
        await asyncio.sleep(drop.at_s)
        await client.set_capacity(drop.capacity, domain=scenario.domain, duration_s=drop.duration_s)
        on_drop(drop)
        await asyncio.sleep(drop.duration_s)

    try:
        async with asyncio.TaskGroup() as group:
            for index, (arrival_s, _) in enumerate(draw(scenario)):
                group.create_task(arrive(index, arrival_s))
            for drop in scenario.drops:
                group.create_task(make(drop))
    except ExceptionGroup as errors:  # Before Python 3.11.4, what `except*` raises is put in a group again.
        if all(isinstance(each, Refusal | BrokenPipeError) for each in errors.exceptions):
            raise errors.exceptions[0] from None
        raise
