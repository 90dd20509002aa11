"""What the planner is asked, and how it says no."""

from datetime import datetime
from typing import Annotated, Literal

from capbroker_schemas.errors import Code
from capbroker_schemas.fields import OMIT_NONE, Delay, Message, Request, Seconds, Time
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.trajectory import Trajectory


class Leeway(Request):
    """How a workflow may be moved in time. The seconds count from its earliest start."""

    start_within_s: Annotated[Delay | None, OMIT_NONE] = None
    finish_within_s: Annotated[Seconds | None, OMIT_NONE] = None
    # What is settled first: each phase's mode, or the start.
    prefer: Literal["quality", "soonest"] = "quality"
    # How far each phase keeps from any time at which its profile cannot be had.
    margin_s: Delay = 0


class Demand(Leeway, Trajectory):
    """A trajectory whose modes and start are still open. `start_at` is the earliest start."""

    start_by: Annotated[Time | None, OMIT_NONE] = None
    finish_by: Annotated[Time | None, OMIT_NONE] = None


class Obstacle(Message):
    """`resource` is the profile where the envelope names none, and `time` where the workflow is simply too long."""

    phase: str
    domain: str
    profile: str
    at: datetime
    resource: str


class NoPlan(Refusal):
    """No trajectory fits the envelopes. The code is `not_supportable`."""

    def __init__(self, message: str, obstacle: Obstacle) -> None:
        super().__init__(Code.NOT_SUPPORTABLE, message)
        self.args = message, obstacle  # For copy and pickle.
        self.obstacle = obstacle
