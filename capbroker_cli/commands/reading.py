"""Reads a command's file, and says which command wants it if it is of another kind."""

from typing import TypeVar

from pydantic import BaseModel

from capbroker import Demand, Envelope, Refusal, Trajectory
from capbroker_cli.commands.validate import Kind, kind_of
from capbroker_cli.files.loading import File
from capbroker_schemas.commands import Adaptation, Amendment
from ia_simulator.scenario import Scenario

M = TypeVar("M", bound=BaseModel)

_OF_PHASES = (Kind.ADAPTATION, Kind.AMENDMENT)
# The kinds that a file may seem to be of, and still be a faulty one of the model's.
_AKIN: dict[type[BaseModel], tuple[Kind, ...]] = {
    Trajectory: (Kind.TRAJECTORY, *_OF_PHASES),
    Demand: (Kind.DEMAND, Kind.TRAJECTORY, *_OF_PHASES),
    Adaptation: _OF_PHASES,
    Amendment: _OF_PHASES,
    Scenario: (Kind.SCENARIO,),
    Envelope: (Kind.ENVELOPE,),
}
_USES = {
    Kind.TRAJECTORY: "is a whole trajectory, which is for `capbroker submit`",
    Kind.DEMAND: "is a demand for the planner{fields}; pipe `capbroker plan FILE` into `capbroker submit -`",
    Kind.ADAPTATION: "holds an adaptation, which is for `capbroker adapt --phases`",
    Kind.AMENDMENT: "holds an amendment, which is for `capbroker amend --phases`",
    Kind.SCENARIO: "is a scenario, which is for `capbroker simulate`",
    Kind.ENVELOPE: "is an envelope, which is for `capbroker plan --envelope`",
    Kind.SETTINGS: "holds settings, which are for the option --config",
}


def load(model: type[M], path: str) -> M:
    source = File(path)
    try:
        return source.load(model)
    except Refusal as refusal:
        try:
            kind = kind_of(source)
        except Refusal:
            raise refusal from None
        if kind in _AKIN[model] or kind not in _USES:
            raise
        fields = f", as it has {', '.join(_of_the_planner(source))}" if kind is Kind.DEMAND else ""
        raise Refusal(refusal.code, f"{source.name}: {_USES[kind].format(fields=fields)}") from None


def _of_the_planner(source: File) -> list[str]:
    return [name for name in source.parse() if name in Demand.model_fields and name not in Trajectory.model_fields]
