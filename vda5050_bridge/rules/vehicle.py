"""What is known of one vehicle. Messages may come twice, late or not at all, and this keeps what is true of them."""

from dataclasses import dataclass, field
from typing import NamedTuple

from vda5050_bridge.rules.messages import Connection, Message, Order, VehicleState

# The standard has a vehicle send its state at least this often.
STATE_INTERVAL_S = 30.0
# A state that comes this long after an order, and does not show it, means that the vehicle has rejected the order.
_ACCEPT_S = 5.0
# Enough for every update that still lies ahead of a vehicle.
_ORDERS_KEPT = 64

CANCELLED = "the order was cancelled"
DROPPED = "the vehicle dropped the order before its end"


class _Heard(NamedTuple):
    order: Order
    at: float


@dataclass
class Vehicle:
    away_s: float
    # Silence from before this time is the bridge's own, and does not count against the vehicle.
    listening_since: float
    state: VehicleState | None = None
    state_at: float = 0
    # The last order that ended early, and why.
    cut_short: tuple[str, str] | None = None
    _offline_at: float | None = None
    _orders: dict[tuple[str, int], _Heard] = field(default_factory=dict)
    # A `cancelOrder` may still be listed while the next order runs.
    _old_cancels: set[str] = field(default_factory=set)
    _former_order_id: str | None = None
    _may_have_restarted: bool = False

    def hear(self, message: Message, now: float) -> None:
        match message:
            case Order():
                self._hear_order(message, now)
            case VehicleState() if not self._is_late(message, now):
                self._note_ending(message)
                if self.state and self.state.order_id not in ("", message.order_id):
                    self._former_order_id = self.state.order_id
                self.state, self.state_at, self._offline_at, self._may_have_restarted = message, now, None, False
            case Connection(connection_state="ONLINE"):
                self._may_have_restarted |= self._offline_at is not None
                self._offline_at = None
            case Connection() if self._offline_at is None:
                self._offline_at = now

    def is_away(self, now: float) -> bool:
        missed_at = max(self.state_at, self.listening_since) + STATE_INTERVAL_S
        if self._offline_at is not None:
            missed_at = min(missed_at, max(self._offline_at, self.listening_since))
        return now >= missed_at + self.away_s

    def orders(self, state: VehicleState, now: float) -> list[Order]:
        """What was heard of that state's order, oldest first: the updates that it shows, and any that it may yet."""
        return [
            heard.order
            for (order_id, update), heard in sorted(self._orders.items(), key=lambda each: each[0])
            if order_id == state.order_id and (update <= state.order_update_id or self._is_open(heard, now))
        ]

    def offer(self, now: float) -> Order | None:
        """The newest order that the vehicle has neither taken up nor rejected."""
        taken = self.state and self.state.order_id
        offers = [each for each in self._orders.values() if each.order.order_id != taken and self._is_open(each, now)]
        return max(offers, key=lambda each: (each.order.timestamp, each.at)).order if offers else None

    def _is_open(self, heard: _Heard, now: float) -> bool:
        is_answered = self.state_at > heard.at + _ACCEPT_S
        return not is_answered and self._offline_at is None and now < heard.at + STATE_INTERVAL_S + self.away_s

    def _hear_order(self, order: Order, now: float) -> None:
        name = order.order_id, order.order_update_id
        if name in self._orders and order.timestamp <= self._orders[name].order.timestamp:
            return
        self._orders.pop(name, None)
        self._orders[name] = _Heard(order, now)
        if len(self._orders) > _ORDERS_KEPT:
            del self._orders[next(iter(self._orders))]

    def _is_late(self, state: VehicleState, now: float) -> bool:
        """A restart sets the count of headers back, and a clock can step back too, so it takes two signs."""
        last = self.state
        if last is None or self._may_have_restarted or now > self.state_at + 2 * STATE_INTERVAL_S:
            return False
        is_behind = state.order_id == last.order_id and state.progress < last.progress
        if is_behind or state.order_id == self._former_order_id != last.order_id:
            return state.timestamp < last.timestamp or state.header_id <= last.header_id
        return state.timestamp <= last.timestamp and state.header_id < last.header_id

    def _note_ending(self, state: VehicleState) -> None:
        """A state shows an order that was cut short much as one that is finished. What came before tells them apart."""
        last = self.state or state
        is_same, had_route = last.order_id == state.order_id, bool(self.state and self.state.node_states)
        cancels = [each for each in state.actions if each.action_type == "cancelOrder"]
        finished = {each.action_id for each in cancels if each.action_status == "FINISHED"}
        if not is_same and had_route and (finished - self._old_cancels or not state.order_id):
            self.cut_short = last.order_id, CANCELLED if state.order_id else DROPPED
        if not is_same or (state.node_states and not had_route):
            self._old_cancels = finished
            if self.cut_short and self.cut_short[0] == state.order_id:
                self.cut_short = None
        has_stopped = not state.node_states and any(each.is_under_way for each in cancels)
        if finished - self._old_cancels or has_stopped:
            self.cut_short = state.order_id, CANCELLED
        elif is_same and had_route and not state.node_states and not _has_arrived(last, state):
            self.cut_short = state.order_id, DROPPED


def _has_arrived(last: VehicleState, state: VehicleState) -> bool:
    end = last.node_states[-1]
    was_updated = state.order_update_id != last.order_update_id  # The order may end elsewhere now.
    return was_updated or state.last_node_sequence_id >= end.sequence_id or state.last_node_id == end.node_id
