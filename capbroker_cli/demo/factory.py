"""`capbroker demo --console`: a factory that stays busy, shift after shift, for as long as somebody watches."""

import asyncio
from importlib.resources import files

from capbroker import Client, Event
from capbroker_cli.hosting.settings import Settings, load_settings
from ia_simulator.scenario import Drop, Scenario
from ia_simulator.simulation import simulate
from ia_simulator.summary import Outcome

_FILES = files(__package__)


def factory_settings() -> Settings:
    return load_settings(str(_FILES / "factory.toml"))


async def keep_busy(client: Client) -> None:
    """Each shift begins when the last of the one before has arrived, so the floor never empties."""
    scenario = Scenario.model_validate_json((_FILES / "factory.json").read_bytes())
    try:
        async with asyncio.TaskGroup() as shifts:
            while True:
                shifts.create_task(simulate(client, scenario, _Unwatched()))
                await asyncio.sleep(scenario.arrival_window_s)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


class _Unwatched:
    """The console shows it all."""

    def on_event(self, event: Event) -> None: ...
    def on_drop(self, drop: Drop) -> None: ...
    def on_outcome(self, outcome: Outcome) -> None: ...
