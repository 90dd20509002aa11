"""The running flows of a domain: what each demands, what the allotment gives it, and what it has in force."""

from collections import deque

from msgspec import Struct
from msgspec.structs import replace

from na_adapter.rules.allotment import Allotment, Demand, allot
from na_adapter.rules.amounts import FIELD_BITS, Fields
from na_adapter.rules.booking import Booking, Stage
from na_adapter.rules.capacity import FOREVER, Capacity
from na_adapter.rules.ledger import Ledger

# The Broker takes about this long over each flow that must follow a change.
_FOLLOW_S_EACH = 0.002
# Where a crowd's loans were recalled this often within this time, a new one would not last either. Freed room is then
# lent only to flows that enter a phase or go on after a wait, which costs no switch.
_RECALLS, _RESTLESS_S = 3, 20.0
_CROWD = 16
# An overrun by up to this share of its phase is nearly over. The limit is well within the usual time of a recovery.
_FINISHING_SHARE, _FINISHING_S = 1 / 3, 20.0


class Flow(Struct, gc=False):
    """A booking whose holder has entered `stage`. `modes` are the profiles that its demand stands for."""

    booking: Booking
    stage: Stage
    modes: tuple[str, ...]
    demand: Demand
    # Worked out ahead, since each allotment of a full cell reads them for every flow.
    size: float
    on_time_from: float = 0
    on_time_until: float = 0
    finishes_by: float = 0

    def take_times(self) -> None:
        """Call this whenever the stage, or its promised time, has changed."""
        stage = self.stage
        self.on_time_from, self.on_time_until = stage.on_time
        self.finishes_by = self.on_time_until + min(stage.modes[stage.booked] * _FINISHING_SHARE, _FINISHING_S)

    @property
    def allotted(self) -> str | None:
        return None if self.demand.has is None else self.modes[self.demand.has]


class Flows:
    def __init__(self, ledger: Ledger, lead_s: float) -> None:
        self._ledger = ledger
        self._lead_s = lead_s
        self._fields = ledger.fields
        self.running: dict[str, Flow] = {}
        # When the drop begins that the allotment is giving way to, if it lies ahead.
        self.drop_at: float | None = None
        # While the sum of everybody's best mode fits, only these few need a look.
        self._all_best = 0
        self._below_best: dict[str, Flow] = {}
        self._allot_at = 0.0
        # Those that have entered a phase since the last allotment, and when loans were last recalled.
        self._entered: set[str] = set()
        self._recalled_at = deque([-FOREVER] * _RECALLS, _RECALLS)
        self._shared: dict[tuple[str, ...], tuple[tuple[str, ...], tuple[int, ...], float]] = {}
        # What each flow may hold on the network, the sum of that, and since when some hold more than their allotment.
        self._in_force: dict[str, int] = {}
        self._all_in_force = 0
        self._above_since: dict[str, float] = {}
        self._follow_s = lead_s

    def enter(self, booking: Booking, stage: Stage, modes: list[str], priority: int, now: float) -> None:
        """State a flow's demand anew. With no `modes` it can take nothing, whatever room there is."""
        commitment_id = booking.commitment_id
        old = self.running.get(commitment_id)
        if (key := tuple(modes)) not in self._shared:
            self._shared[key] = key, tuple(map(self._ledger.packed_need, key)), self._share(key[-1]) if key else 0
        names, needs, size = self._shared[key]
        promised = _promised_mode(stage, names)
        since, until = stage.on_time
        had = old.allotted if old else booking.session.profile
        has = names.index(had) if had in names else self._covered(needs, had)
        demand = Demand(needs, promised, priority, since <= now < until, booking.started_at or now, has)
        if old and old.stage.phase == stage.phase:
            demand = replace(
                old.demand, needs=needs, promised=promised, priority=priority, has=has, is_on_time=demand.is_on_time
            )
        else:
            self._entered.add(commitment_id)
            self.allot_soon()
        if old and old.demand == demand:  # So it is for each flow that merely follows its allotment.
            if self.drop_at and old.stage.outlasts(self.drop_at) != stage.outlasts(self.drop_at):
                self.allot_soon()
            old.stage, old.modes, old.size = stage, names, size
            old.take_times()
            if self._below_best:
                self._allot_at = min(self._allot_at, since if now < since else until if now < until else FOREVER)
            return
        self.leave(commitment_id)
        flow = self.running[commitment_id] = Flow(booking, stage, names, demand, size)
        flow.take_times()
        if needs:
            self._all_best += needs[0]
            if has != 0:
                self._below_best[commitment_id] = flow
        self.allot_soon()
        self.note_in_force(booking, now)

    def leave(self, commitment_id: str) -> None:
        if flow := self.running.pop(commitment_id, None):
            self._all_best -= flow.demand.needs[0] if flow.modes else 0
            self._below_best.pop(commitment_id, None)
            self._above_since.pop(commitment_id, None)
            self.allot_soon()

    def note_promised_anew(self, commitment_id: str) -> None:
        if flow := self.running.get(commitment_id):
            flow.take_times()
        if self._below_best:
            self.allot_soon()

    def allot_soon(self) -> None:
        self._allot_at = 0

    def allot(self, now: float) -> list[Flow]:
        """Bring the allotment up to date. Returns the flows for which it has changed."""
        if now < self._allot_at:
            return []
        capacity = self._ledger.capacity
        edges = [edge for each in capacity.moments(now) for edge in (each - self._lead_s, each) if edge > now]
        if self._fields.fits(self._all_best, self._least(capacity, now, now + self._lead_s)):
            flows, self.drop_at = list(self._below_best.values()), None
            modes: Allotment = [0] * len(flows)
        else:
            flows, modes = self.under(capacity, now)
            self.drop_at = self._next_drop(capacity, now)
            edges.append(_next_edge(flows, now))
            if len(flows) >= _CROWD and any(
                self._is_recalled(flow, mode)
                for flow, mode in zip(flows, modes, strict=True)
                if mode != flow.demand.has
            ):
                self._recalled_at.append(now)
            if now < (calm_at := self._recalled_at[0] + _RESTLESS_S):
                edges.append(calm_at)
        self._allot_at = min(edges, default=FOREVER)
        self._entered.clear()
        changed = []
        for flow, mode in zip(flows, modes, strict=True):
            if mode != flow.demand.has:
                flow.demand.has = mode
                changed.append(flow)
                self.note_in_force(flow.booking, now)
        self._below_best = {flow.booking.commitment_id: flow for flow in flows if flow.demand.has != 0}
        if changed:
            self._follow_s = self._lead_s + len(self._above_since) * _FOLLOW_S_EACH
        return changed

    def under(self, capacity: Capacity, now: float) -> tuple[list[Flow], Allotment]:
        """What the flows would be allotted with that capacity."""
        flows = [flow for flow in self.running.values() if flow.modes]
        is_crowd, is_calm = len(flows) >= _CROWD, now >= self._recalled_at[0] + _RESTLESS_S
        for flow in flows:
            demand = flow.demand
            has_entered = flow.booking.session.commitment_id in self._entered
            was_on_time, demand.is_on_time = demand.is_on_time, flow.on_time_from <= now < flow.on_time_until
            is_waiting = demand.has is None and not has_entered
            demand.has_fallen_behind = is_waiting and (was_on_time or demand.has_fallen_behind) and demand.is_on_time
            demand.is_under_way = demand.has is not None and now < flow.finishes_by
            demand.size = flow.size if is_crowd else 0
            demand.may_borrow = is_calm or has_entered or demand.has is None
        demands, room = [flow.demand for flow in flows], self._least(capacity, now, now)
        if (drop_at := self._next_drop(capacity, now)) is None:
            return flows, allot(demands, room, self._fields)
        # The time after the drop counts as further resources, which only the phases that last until then need.
        later = FIELD_BITS * self._fields.count
        for index, flow in enumerate(flows):
            if flow.stage.outlasts(drop_at):
                demands[index] = replace(flow.demand, needs=tuple(need | need << later for need in flow.demand.needs))
        room |= self._least(capacity, now, now + self._lead_s) << later
        return flows, allot(demands, room, Fields(2 * self._fields.count))

    def unpromised(self, now: float) -> int:
        """What is free now, or merely lent."""
        flows = (flow.demand for flow in self.running.values())
        taken = sum(each.needs[max(each.has, each.promised)] for each in flows if each.has is not None)
        return self._fields.excess(self._least(self._ledger.capacity, now, now + self._lead_s), taken)

    def free(self, now: float) -> int:
        """What no flow holds on the network."""
        return self._fields.excess(self._least(self._ledger.capacity, now, now), self._all_in_force)

    def has_room(self, booking: Booking, profile: str, now: float) -> bool:
        """Whether the flow can be put on the profile without taking what is in force past the capacity."""
        need, excess = self._ledger.packed_need, self._fields.excess
        if self._fields.fits(self._all_in_force + need(profile), self._least(self._ledger.capacity, now, now)):
            return True  # As nearly always.
        if not (more := excess(need(profile), need(booking.session.profile))):
            return True
        # A call with no known outcome keeps others from the room. But it may have had no effect, so its repeat may add.
        unsure = excess(self._in_force.get(booking.commitment_id, 0), need(booking.session.profile))
        return self._fields.fits(
            more, excess(self._least(self._ledger.capacity, now, now), self._all_in_force - unsure)
        )

    def note_in_force(self, booking: Booking, now: float) -> None:
        """Call this whenever the session's profile changes. While a call is open, the flow may hold either."""
        commitment_id = booking.session.commitment_id
        if not (booking.session.profile or booking.applying or commitment_id in self._in_force):
            return
        need = self._ledger.packed_need
        held = need(booking.session.profile)
        if booking.applying:
            held += self._fields.excess(need(booking.applying), held)
        self._all_in_force += held - self._in_force.pop(commitment_id, 0)
        if held:
            self._in_force[commitment_id] = held
        if held and (flow := self.running.get(commitment_id)) and not self._fields.fits(held, need(flow.allotted)):
            self._above_since.setdefault(commitment_id, now)
        else:
            self._above_since.pop(commitment_id, None)

    def is_above_allotment(self, commitment_id: str) -> bool:
        return commitment_id in self._above_since

    def is_in_the_way(self, booking: Booking, profile: str) -> bool:
        """Whether the flow holds something that the profile does not need, and that it is not allotted."""
        held = self._in_force.get(booking.commitment_id, 0)
        return booking.commitment_id in self._above_since and not self._fields.fits(
            held, self._ledger.packed_need(profile)
        )

    def must_step_down(self, now: float, *, for_another: bool) -> list[str]:
        """A flow is left a moment to follow its allotment by its holder's choice, unless it has no choice."""
        if for_another or not self._above_since:
            return list(self._above_since)
        fits = self._fields.fits(self._all_in_force, self._least(self._ledger.capacity, now, now + self._lead_s))
        return [
            commitment_id
            for commitment_id, since in self._above_since.items()
            if ((flow := self.running[commitment_id]).modes and flow.demand.has is None)
            or (not fits and now >= since + self._follow_s)
        ]

    def _share(self, profile: str) -> float:
        """Of the resource that it needs most of. In a crowd, it is better to stop one large flow than eight small."""
        needs, configured = self._ledger.needs(profile).items(), self._ledger.capacity.configured
        return max((amount / (configured[resource] or 1) for resource, amount in needs), default=0)

    def _is_recalled(self, flow: Flow, mode: int | None) -> bool:
        has = flow.demand.has
        is_less = has is not None and has < flow.demand.promised and (mode is None or mode > has)
        return is_less and flow.booking.commitment_id not in self._entered

    def _covered(self, needs: tuple[int, ...], profile: str | None) -> int | None:
        """The best mode that a flow from another phase has in effect."""
        had = self._ledger.packed_need(profile)
        return next((index for index, need in enumerate(needs) if profile and self._fields.fits(need, had)), None)

    def _least(self, capacity: Capacity, start: float, end: float) -> int:
        # Just past the end, so that a drop counts from the very moment at which it comes within reach.
        return capacity.packed_least(start, end + 1e-6)

    def _next_drop(self, capacity: Capacity, now: float) -> float | None:
        room = self._least(capacity, now, now)
        soon = (each for each in capacity.moments(now) if each <= now + self._lead_s + 1e-6)
        return next((each for each in soon if not self._fields.fits(room, self._least(capacity, each, each))), None)


def _promised_mode(stage: Stage, modes: tuple[str, ...]) -> int:
    """The best of the modes that is no better than the promise, or else the last. They are in the stage's order."""
    if (promise := stage.promised or stage.profile) in modes:
        return modes.index(promise)
    lower = stage.down_from(promise)
    return next((index for index, each in enumerate(modes) if each in lower), len(modes) - 1)


def _next_edge(flows: list[Flow], now: float) -> float:
    """When time alone next changes the rank of a flow."""
    soonest = FOREVER
    for flow in flows:
        for edge in flow.on_time_from, flow.on_time_until, flow.finishes_by:
            if now < edge < soonest:
                soonest = edge
    return soonest
