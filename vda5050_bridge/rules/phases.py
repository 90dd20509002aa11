"""From a route and its actions to phases, the first of which is what the vehicle does now.

An errand is an action for which the settings name a profile. Any other action runs on the profile for driving.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from capbroker import Fallback, Phase
from capbroker_schemas.limits import MAX_DURATION_S
from vda5050_bridge.rules import labels
from vda5050_bridge.rules.messages import ActionState, VehicleState
from vda5050_bridge.rules.route import Route
from vda5050_bridge.settings import FleetSettings, Modes

_SHORTEST_S = 1.0


@dataclass(frozen=True)
class Errand:
    phase: Phase
    # Of its node or edge. An instant action has none, nor has one whose order was not heard.
    sequence: int | None
    runs_alone: bool
    state: ActionState | None

    @property
    def is_under_way(self) -> bool:
        return bool(self.state and self.state.is_under_way)

    @property
    def is_over(self) -> bool:
        return bool(self.state and self.state.is_over)

    @property
    def is_waiting(self) -> bool:
        return not (self.is_under_way or self.is_over)


def errands(settings: FleetSettings, state: VehicleState, route: Route, declared: Sequence[Phase]) -> list[Errand]:
    """From the order. Where that was not heard, from the commitment's `declared` phases, or else from the state."""
    states = {labels.tag(each.action_id): each for each in state.actions}
    found: dict[str, Errand] = {}

    def add(action_type: str, action_id: str, sequence: int | None, runs_alone: bool) -> None:
        if modes := settings.actions.get(action_type):
            phase, tag = modes.as_phase(labels.of_action(action_type, action_id, sequence)), labels.tag(action_id)
            found[tag] = Errand(phase, sequence, runs_alone, states.get(tag))

    for phase in declared:
        match labels.read_action(phase.name):
            case (str(tag), int(sequence)) if sequence <= route.unheard_until:
                renamed = phase.model_copy(update={"name": labels.plain(phase.name)})
                found[tag] = Errand(renamed, sequence, True, states.get(tag))
    for sequence, action in route.actions.values():
        add(action.action_type, action.action_id, sequence, action.blocking_type in ("HARD", "SINGLE"))
    for tag, each in states.items():
        if tag not in found:
            add(each.action_type, each.action_id, None, True)
    return list(found.values())


class Timetable:
    """`room` says how many flows of each profile the domain can carry, so the least is the most demanding."""

    def __init__(self, driving: Modes, errands: Sequence[Errand], room: Mapping[str, int]) -> None:
        self._driving, self._errands, self._room = driving, errands, room
        self._at: defaultdict[int | None, list[Errand]] = defaultdict(list)
        for errand in errands:
            self._at[errand.sequence].append(errand)

    def phases(self, route: Route, last_node_id: str) -> list[Phase]:
        phases = self._together(each for each in self._errands if each.is_under_way)
        node, driven_s = (last_node_id, max(route.at, 0)), None

        def stop_for(errands: list[Phase], is_due: bool = False) -> None:
            nonlocal driven_s
            # An errand's phase is entered when the errand begins, or when the errand just before it has ended.
            if errands and (driven_s is not None or not (phases or (is_due and self._has_just_worked(route.at)))):
                phases.append(drive(self._driving, *node, driven_s or 0))
                driven_s = None
            phases.extend(errands)

        stop_for(list(self._in_turn(each for each in self._waiting(route.at) if each.state)), is_due=True)
        for leg in route.legs:
            edge = leg.node.sequence_id - 1
            if waiting := self._waiting(edge):  # An edge's action lasts until the edge's end.
                stop_for([lasting(self._together(waiting)[0], leg.seconds)], is_due=leg.node.released)
            elif not any(each.is_under_way for each in self._at[edge]):
                driven_s = (driven_s or 0) + leg.seconds
            node = leg.node.node_id, leg.node.sequence_id
            stop_for(list(self._in_turn(self._waiting(leg.node.sequence_id))))
        if driven_s is not None or not phases:
            phases.append(drive(self._driving, *node, driven_s or 0))
        return phases + [each.phase for each in self._waiting(None)]

    def _waiting(self, sequence: int | None) -> list[Errand]:
        return [each for each in self._at[sequence] if each.is_waiting]

    def _has_just_worked(self, at: int) -> bool:
        return any(each.is_over for each in self._at[at] + self._at[at - 1])

    def _in_turn(self, errands: Iterable[Errand]) -> Iterator[Phase]:
        """A node's actions run at once, up to one that must run alone."""
        group: list[Errand] = []
        for errand in errands:
            if errand.runs_alone:
                yield from (*self._together(group), errand.phase)
                group = []
            else:
                group.append(errand)
        yield from self._together(group)

    def _together(self, errands: Iterable[Errand]) -> list[Phase]:
        """A vehicle has one profile at a time. The most demanding goes first, and each other gets what outlasts it."""
        phases, covered_s = [], 0.0
        for errand in sorted(errands, key=lambda each: self._room.get(each.phase.profile, float("inf"))):
            if (phase := errand.phase).duration_s > covered_s:
                phases.append(lasting(phase, phase.duration_s - covered_s) if covered_s else phase)
                covered_s = phase.duration_s
        return phases


def drive(driving: Modes, node_id: str, sequence: int, seconds: float) -> Phase:
    name = labels.of_drive(node_id, sequence)
    return lasting(Phase(name=name, profile=driving.profile, duration_s=1, fallbacks=driving.fallbacks), seconds)


def lasting(phase: Phase, seconds: float) -> Phase:
    """The phase for that long, whichever of its modes it runs on."""
    duration_s = round(min(seconds, MAX_DURATION_S), 1) if seconds > _SHORTEST_S else _SHORTEST_S
    fallbacks = tuple(Fallback(profile=each.profile) for each in phase.fallbacks)
    return phase.model_copy(update={"duration_s": float(duration_s), "fallbacks": fallbacks})
