"""The job that a vehicle has now, if any: what its commitment ought to say."""

from collections.abc import Mapping
from dataclasses import dataclass

from capbroker import Phase
from vda5050_bridge.names import key_of
from vda5050_bridge.rules import labels
from vda5050_bridge.rules.account import Account
from vda5050_bridge.rules.messages import VehicleState
from vda5050_bridge.rules.phases import Timetable, drive, errands
from vda5050_bridge.rules.route import Route
from vda5050_bridge.rules.vehicle import CANCELLED, Vehicle
from vda5050_bridge.settings import FleetSettings, Modes

# Stands for the order's ID where a vehicle that has had no order runs an instant action.
_NO_ORDER = "no-order"
# The least that is worth asking for is booked for this long.
FOOTHOLD_S = 10


@dataclass(frozen=True)
class Job:
    order_id: str
    phases: list[Phase]
    # The least that is worth asking for: the lowest mode for driving. A commitment that has it can ask for the rest.
    foothold: Phase
    # False while the order is only offered, and the vehicle has yet to show it.
    is_taken_up: bool
    is_halted: bool
    # When the first phase should end, if that is a drive whose order was heard.
    arrives_at: float | None

    @property
    def key(self) -> str:
        return key_of(self.order_id)


def job_of(
    vehicle: Vehicle, account: Account, settings: FleetSettings, room: Mapping[str, int], now: float
) -> Job | None:
    def showing(state: VehicleState, is_offer: bool) -> Job | None:
        order_id = state.order_id or _NO_ORDER
        orders, held = vehicle.orders(state, now), account.for_order(key_of(order_id))
        if is_cancelled := vehicle.cut_short == (state.order_id, CANCELLED):
            state, orders = state.model_copy(update={"node_states": ()}), orders[:0]
        route = Route(state, orders, settings.speed_mps)
        found = errands(settings, state, route, held.trajectory.phases if held else ())
        # Version 2 lists instant actions among the order's, and without the order they cannot be told apart.
        is_unsure = held is not None and route.unheard_until >= route.at
        has_work = any(each.is_under_way for each in found) or (
            not is_cancelled
            and any(not each.is_over and (is_unsure or each.action_id in route.actions) for each in state.action_states)
        )
        if not (route.legs or has_work):
            return None
        phases = Timetable(settings.driving, found, room).phases(route, state.last_node_id)
        lowest = Modes(profile=(settings.driving.fallbacks or [settings.driving])[-1].profile)
        foothold = drive(lowest, state.last_node_id, max(route.at, 0), FOOTHOLD_S)
        is_timed = not labels.read_action(phases[0].name) and route.legs and route.legs[0].is_ordered
        arrives_at = vehicle.state_at + phases[0].duration_s if is_timed else None
        is_taken_up = not is_offer and bool(state.node_states or has_work)
        return Job(order_id, phases, foothold, is_taken_up, state.is_halted, arrives_at)

    if vehicle.state and not vehicle.is_away(now) and (job := showing(vehicle.state, is_offer=False)):
        return job
    if offer := vehicle.offer(now):
        # The state that the vehicle will send if it takes the order up.
        fields = {"orderId": offer.order_id, "orderUpdateId": offer.order_update_id, "nodeStates": offer.nodes}
        return showing(VehicleState.model_validate(fields | {"actionStates": ()}), is_offer=True)
    return None
