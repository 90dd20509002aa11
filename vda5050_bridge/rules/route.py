"""The way that lies ahead of a vehicle, and how long each part of it takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import hypot

from vda5050_bridge.rules.messages import Action, Edge, Node, Order, Position, VehicleState

# For an edge of which nothing is known. A wrong guess moves the bookings, and costs the vehicle nothing.
_DEFAULT_SPEED_MPS = 1.0
_DEFAULT_LENGTH_M = 10.0


@dataclass(frozen=True)
class Leg:
    """The drive to a node from the one before it. `is_ordered` is false where only the vehicle's state tells of it."""

    node: Node
    seconds: float
    is_ordered: bool


class Route:
    """The state says what is left of an order. The order, where it was heard, adds speeds, lengths and actions."""

    def __init__(self, state: VehicleState, orders: Sequence[Order], speed_mps: float | None) -> None:
        self._speed_mps = speed_mps
        self._nodes: dict[int, Node] = {}
        self._edges: dict[int, Edge] = {}
        # By their IDs, each with the sequence number of its node or edge.
        self.actions: dict[str, tuple[int, Action]] = {}
        ahead = list(state.node_states)
        for order in orders:
            self._stitch(order)
            if order.order_update_id > state.order_update_id:
                joint = order.nodes[0].sequence_id
                ahead = [each for each in ahead if each.sequence_id <= joint] + list(order.nodes[1:])
        # The sequence number of the last node passed. At the start of an order, the state's is still the last order's.
        self.at = ahead[0].sequence_id - 2 if ahead else state.last_node_sequence_id
        self.legs = self._legs(state, ahead)
        # Up to this sequence number, the order may have actions that were not heard of.
        self.unheard_until = float("inf")
        if orders and orders[-1].order_update_id >= state.order_update_id:
            self.unheard_until = orders[0].nodes[0].sequence_id or -1

    def _stitch(self, order: Order) -> None:
        """An update begins at the end of the base, and replaces all that follows."""
        joint = order.nodes[0].sequence_id
        self._nodes = {at: each for at, each in self._nodes.items() if at <= joint}
        self._edges = {at: each for at, each in self._edges.items() if at <= joint}
        self.actions = {name: each for name, each in self.actions.items() if each[0] <= joint}
        self._nodes |= {each.sequence_id: each for each in order.nodes}
        self._edges |= {each.sequence_id: each for each in order.edges}
        for parts in order.nodes, order.edges:
            self.actions |= {each.action_id: (part.sequence_id, each) for part in parts for each in part.actions}

    def _legs(self, state: VehicleState, ahead: list[Node]) -> list[Leg]:
        here = state.position if state.position and state.position.is_known else None
        edges = {each.sequence_id: each for each in state.edge_states} | self._edges
        start = self._nodes[self.at].node_position if self.at in self._nodes else here
        legs: list[Leg] = []
        for node in ahead:
            ordered = self._nodes.get(node.sequence_id)
            ordered = ordered if ordered and ordered.node_id == node.node_id else None
            end = node.node_position or (ordered.node_position if ordered else None)
            seconds = self._seconds(edges.get(node.sequence_id - 1), start, end) if node.sequence_id else 0
            if not legs and (whole := _distance(start, end)) and (left := _distance(here, end)) is not None:
                seconds *= min(1, left / whole)
            legs.append(Leg(node, seconds, ordered is not None and node.sequence_id - 1 in self._edges))
            start = end
        return legs

    def _seconds(self, edge: Edge | None, start: Position | None, end: Position | None) -> float:
        points = edge.trajectory.control_points if edge and edge.trajectory else ()
        # A curve is no longer than the line through its control points.
        lengths = edge and edge.length, sum(hypot(a.x - b.x, a.y - b.y) for a, b in pairwise(points))
        length = next((each for each in lengths if each and each > 0), _distance(start, end))
        speeds = [each for each in (edge and edge.max_speed, self._speed_mps) if each and each > 0]
        return (_DEFAULT_LENGTH_M if length is None else length) / min(speeds, default=_DEFAULT_SPEED_MPS)


def _distance(start: Position | None, end: Position | None) -> float | None:
    return hypot(start.x - end.x, start.y - end.y) if start and end and start.map_id == end.map_id else None
