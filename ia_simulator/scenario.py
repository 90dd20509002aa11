"""A scenario: how many agents there are, what they run, and what happens to the network meanwhile."""

from ipaddress import IPv4Address
from typing import Annotated, Literal

from pydantic import Field

from capbroker.planner.demand import Demand, Leeway
from capbroker_schemas.fields import Amount, Delay, Label, Name, Probability, Request, Seconds, Token
from capbroker_schemas.flow import IPv4
from capbroker_schemas.trajectory import Phases, Priority

# All agents share one process and one connection.
MAX_AGENTS = 10_000


class Job(Leeway):
    """A demand, less what differs from agent to agent. Its durations pass in real time."""

    workflow_id: Label
    phases: Phases
    priority: Priority = 0
    recovery: Literal["ask", "auto"] = "ask"
    min_confidence: Probability | None = None
    # No agent is quite on time, so plans must not touch.
    margin_s: Delay = 0.5


class Drop(Request):
    """It always has an end, so that even a run that is killed leaves the capacity as it was."""

    at_s: Delay
    duration_s: Seconds
    capacity: Annotated[dict[Name, Amount], Field(min_length=1)]


class Scenario(Request):
    workflows: Annotated[list[Job], Field(min_length=1)]
    agents: Annotated[int, Field(strict=True, ge=1, le=MAX_AGENTS)] = 6
    seed: Annotated[int, Field(strict=True)] = 1
    domain: Token = "default"
    arrival_window_s: Delay = 1
    first_ipv4: IPv4 = "10.45.1.1"
    drops: list[Drop] = []

    def demand(self, index: int) -> Demand:
        """The agents take the workflows in turn, and count their addresses up from the first."""
        job = self.workflows[index % len(self.workflows)]
        address = IPv4Address((int(IPv4Address(self.first_ipv4)) + index) % 2**32)
        return Demand.model_validate(dict(job) | {"domain": self.domain, "device": {"ipv4": str(address)}})
