"""A scenario: how many agents there are, what they run, and what happens to the network meanwhile."""

from ipaddress import IPv4Address
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from capbroker.planner.demand import Demand, Leeway
from capbroker_schemas.fields import Amount, Delay, Flag, Label, Name, Probability, Request, Seconds, Token
from capbroker_schemas.flow import IPv4
from capbroker_schemas.trajectory import Heartbeat, Phases, Priority

# All agents share one process and one connection.
MAX_AGENTS = 10_000


class Pause(Request):
    """The agent stands for this long in the middle of the phase, as at a blocked aisle."""

    phase: Name
    duration_s: Seconds


class Job(Leeway):
    """A demand, less what differs from agent to agent. Its durations pass in real time."""

    workflow_id: Label
    phases: Phases
    priority: Priority = 0
    recovery: Literal["ask", "auto"] = "ask"
    min_confidence: Probability | None = None
    # No agent is quite on time, so plans must not touch.
    margin_s: Delay = 0.5
    elastic: Flag = False
    recovery_timeout_s: Seconds | None = None
    preempt: Flag = False
    heartbeat_s: Heartbeat | None = None
    # Whether the agent leaves `start_within_s` to the Broker's queue, and does not plan. By default, if it is elastic.
    queue: Flag | None = None
    pauses: list[Pause] = []
    # Once admitted, the agent asks to begin this much later.
    put_off_s: Seconds | None = None

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.elastic and self.recovery == "ask" and "recovery" in self.model_fields_set:
            raise ValueError('elastic lets the Broker choose the modes; remove recovery, or set it to "auto"')
        if self.queues and self.finish_within_s:
            raise ValueError("finish_within_s is for an agent that plans; remove it, or set queue to false")
        names = [phase.name for phase in self.phases]
        if unknown := [pause.phase for pause in self.pauses if pause.phase not in names]:
            raise ValueError(f"pauses names the phase {unknown[0]!r}; name one of {', '.join(names)}")
        return self

    @property
    def queues(self) -> bool:
        return self.elastic if self.queue is None else self.queue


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
    # For a comparison: how long an agent stands still in all before it gives up, and how soon it asks again.
    patience_s: Seconds = 12
    retry_s: Annotated[Seconds, Field(ge=0.05)] = 0.25
    stop_loses_work: Flag = False

    def job(self, index: int) -> Job:
        """The agents take the workflows in turn."""
        return self.workflows[index % len(self.workflows)]

    def demand(self, index: int) -> Demand:
        """The agents count their addresses up from the first."""
        job = self.job(index)
        terms = {name: value for name, value in job if name in Demand.model_fields}
        terms["recovery"] = "auto" if job.elastic else job.recovery
        address = IPv4Address((int(IPv4Address(self.first_ipv4)) + index) % 2**32)
        return Demand.model_validate(terms | {"domain": self.domain, "device": {"ipv4": str(address)}})
