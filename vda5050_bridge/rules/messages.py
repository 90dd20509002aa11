"""The parts of `order`, `state` and `connection` that the bridge reads, in versions 2.0, 2.1 and 3.0.

Vehicles differ in what they leave out or send as null, so only what cannot be done without is required.
"""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    AliasChoices,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    WrapValidator,
    model_validator,
)
from pydantic.alias_generators import to_camel

Counter = Annotated[int, Field(ge=0, lt=2**32)]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, alias_generator=to_camel, allow_inf_nan=False, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, given: Any) -> Any:
        return {name: value for name, value in given.items() if value is not None} if isinstance(given, dict) else given


def _renamed(in_2: str, in_3: str, default: object = None) -> Any:
    return Field(default, validation_alias=AliasChoices(in_2, in_3))


def _or_unknown(given: object, read: Callable[[object], object]) -> object:
    try:
        return read(given)
    except ValidationError:
        return None


# Geometry only refines a guess. A vehicle that has lost its way may send NaN or {}, and the rest still counts.
_IF_READABLE = WrapValidator(_or_unknown)


class Position(_Part):
    x: float
    y: float
    map_id: str = ""


class VehiclePosition(Position):
    is_known: bool = _renamed("positionInitialized", "localized", True)


class Curve(_Part):
    control_points: tuple[Position, ...] = ()


class Action(_Part):
    action_id: str
    action_type: str
    blocking_type: str = "HARD"


class Node(_Part):
    node_id: str
    sequence_id: Counter
    released: bool = True
    node_position: Annotated[Position | None, _IF_READABLE] = None
    actions: tuple[Action, ...] = ()


class Edge(_Part):
    edge_id: str
    sequence_id: Counter
    length: Annotated[float | None, _IF_READABLE] = None
    max_speed: Annotated[float | None, _IF_READABLE] = _renamed("maxSpeed", "maximumSpeed")
    trajectory: Annotated[Curve | None, _IF_READABLE] = None
    actions: tuple[Action, ...] = ()


Nodes = Annotated[tuple[Node, ...], AfterValidator(lambda nodes: tuple(sorted(nodes, key=lambda n: n.sequence_id)))]


class ActionState(_Part):
    action_id: str
    action_type: str = ""
    action_status: str

    @property
    def is_over(self) -> bool:
        return self.action_status in ("FINISHED", "FAILED")

    @property
    def is_under_way(self) -> bool:
        return self.action_status in ("INITIALIZING", "RUNNING", "PAUSED", "RETRIABLE")


class Safety(_Part):
    emergency_stop: str = _renamed("eStop", "activeEmergencyStop", "NONE")
    field_violation: bool = False


class _Headed(_Part):
    header_id: int = 0
    timestamp: Annotated[datetime, AfterValidator(lambda time: time if time.tzinfo else time.replace(tzinfo=UTC))] = (
        datetime.fromtimestamp(0, UTC)
    )


class Order(_Headed):
    order_id: Annotated[str, Field(min_length=1)]
    order_update_id: Counter
    nodes: Annotated[Nodes, Field(min_length=1)]
    edges: tuple[Edge, ...] = ()


class VehicleState(_Headed):
    order_id: str
    order_update_id: Counter = 0
    last_node_id: str = ""
    last_node_sequence_id: Annotated[int, Field(lt=2**32)] = 0  # Some send -1 for none.
    node_states: Nodes
    edge_states: tuple[Edge, ...] = ()
    action_states: tuple[ActionState, ...]
    instant_action_states: tuple[ActionState, ...] = ()
    zone_action_states: tuple[ActionState, ...] = ()
    position: Annotated[VehiclePosition | None, _IF_READABLE] = _renamed("agvPosition", "mobileRobotPosition")
    paused: bool = False
    operating_mode: str = "AUTOMATIC"
    safety_state: Safety = Safety()

    @property
    def actions(self) -> tuple[ActionState, ...]:
        return self.action_states + self.instant_action_states + self.zone_action_states

    @property
    def is_halted(self) -> bool:
        safety = self.safety_state
        is_stopped = safety.emergency_stop != "NONE" or safety.field_violation
        return self.paused or is_stopped or self.operating_mode == "INTERVENED"

    @property
    def progress(self) -> tuple[int, int, int]:
        """It rises as the vehicle works through an order."""
        waiting = sum(each.action_status == "WAITING" for each in self.action_states)
        return self.order_update_id, -len(self.node_states), -waiting


class Connection(_Part):
    connection_state: str


Message = Order | VehicleState | Connection
TOPICS: dict[str, type[Message]] = {"order": Order, "state": VehicleState, "connection": Connection}
