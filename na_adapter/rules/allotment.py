"""The allotment: which mode each running flow may have. This pure function is the only judge of what fits.

1. Priorities are served from the highest down.
2. Within a priority, everybody gets their lowest mode before anybody gets more. Then they get their promised mode,
   and those for whom that has no room get the best that has.
3. Within each of those rounds, a flow inside its promised time goes first. Then comes the flow that already has what
   the round gives, so that few switch, and then the one that started first. A flow that has had to wait is late
   itself, so it stops none that runs early, or only a little over.
   Where not even the lowest modes all fit, `size` counts before the start.
4. What is left after the last priority is lent, in the same order, to those who can use more than their promise.
   One that may not borrow keeps its loan as far as that fits, and gets no more.
5. A flow that can have no mode waits.

Fed its own answer, it gives that answer again, so a cell comes to rest.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from msgspec import Struct
from msgspec.structs import replace

from na_adapter.rules.amounts import Fields

# Only modes that trade one resource for another take a second pass, and hardly ever a third.
_MAX_PASSES = 8


class Demand(Struct, gc=False):
    """A flow's claim. A mode is an index into `needs`, which has the modes that it would take, best first."""

    needs: tuple[int, ...]
    promised: int
    priority: int
    is_on_time: bool
    started_at: float
    # What the last allotment gave it.
    has: int | None
    # It has had to wait within its promised time. Or it has a mode, and is at most a little past that time.
    has_fallen_behind: bool = False
    is_under_way: bool = False
    may_borrow: bool = True
    # Where even the lowest modes do not all fit, the smaller goes before the one that started first.
    size: float = 0


# For each demand, its mode. None waits.
Allotment = list[int | None]


def allot(demands: Sequence[Demand], capacity: int, fields: Fields) -> Allotment:
    """`capacity` and each need are packed amounts."""
    if fields.fits(sum(each.needs[0] for each in demands), capacity):
        return [0] * len(demands)
    for _ in range(_MAX_PASSES):
        table = _pass(demands, capacity, fields)
        if not table.has_traded or table.modes == [each.has for each in demands]:
            break
        # A trade frees room after others were passed over. Next time it is made first, so go on from this answer.
        demands = [replace(each, has=mode) for each, mode in zip(demands, table.modes, strict=True)]
    return table.modes


def _pass(demands: Sequence[Demand], capacity: int, fields: Fields) -> "_Table":
    table = _Table(demands, capacity, fields)
    priorities = _ranked(demands)
    # A better mode may need less of some resource. That frees room for those who were passed over, so go round again.
    while table.has_freed_room:
        table.has_freed_room = False
        for classes in priorities:
            for round_ in (table.give_lowest, table.give_promised, table.give_fallbacks):
                for peers in classes:
                    round_(peers)
        if not table.has_freed_room:
            for classes in priorities:
                for peers in classes:
                    table.lend(peers)
    return table


def _ranked(demands: Sequence[Demand]) -> list[list[list[int]]]:
    """For each priority from the highest down, its classes of lateness, and in each its flows in order of start."""
    starts = [each.started_at for each in demands]
    classes: dict[int, tuple[list[int], ...]] = defaultdict(lambda: ([], [], [], []))
    for index in sorted(range(len(demands)), key=starts.__getitem__):
        demand = demands[index]
        lateness = (2 if demand.has_fallen_behind else 0) if demand.is_on_time else (1 if demand.is_under_way else 3)
        classes[demand.priority][lateness].append(index)
    return [[peers for peers in classes[priority] if peers] for priority in sorted(classes, reverse=True)]


class _Table:
    """The allotment in the making. Each round takes flows that are equal but for when they started, in that order."""

    def __init__(self, demands: Sequence[Demand], capacity: int, fields: Fields) -> None:
        self._demands = demands
        self._fields = fields
        self._room = fields.guards + capacity
        self.modes: Allotment = [None] * len(demands)
        self.has_freed_room = True
        self.has_traded = False

    def give_lowest(self, peers: list[int]) -> None:
        demands, fits = self._demands, self._fields.fits
        if self._give_all_lowest(peers):
            return
        peers = sorted(peers, key=lambda index: demands[index].size)
        for index in peers:
            needs, has = demands[index].needs, demands[index].has
            if has is not None and self.modes[index] is None:
                if fits(needs[-1], needs[has]):
                    self._give_first(index, [len(needs) - 1])
                else:  # Its lowest mode needs more of something than it has, and to that it has no better claim.
                    self.has_traded = True
                    own = range(demands[index].promised, len(needs))[::-1]  # A loan is no claim.
                    self._give_first(index, [mode for mode in own if fits(needs[mode], needs[has])])
        for index in peers:
            if self.modes[index] is None:
                self._give_first(index, range(demands[index].promised, len(demands[index].needs))[::-1])

    def give_promised(self, peers: list[int]) -> None:
        self._raise(self._below_promise(peers), lambda demand: range(demand.promised, demand.promised + 1))

    def give_fallbacks(self, peers: list[int]) -> None:
        self._raise(self._below_promise(peers), lambda demand: range(demand.promised + 1, len(demand.needs)))

    def lend(self, peers: list[int]) -> None:
        self._raise(peers, lambda demand: range(demand.promised))

    def _give_all_lowest(self, peers: list[int]) -> bool:
        """The usual case, in which the order does not matter: all fit, and none trades one resource for another."""
        demands, modes, guards, room = self._demands, self.modes, self._fields.guards, self._room
        for index in peers:
            needs, has = demands[index].needs, demands[index].has
            room -= needs[-1]
            own = guards if has is None else guards + needs[has] - needs[-1]
            if modes[index] is not None or room & own & guards != guards:
                return False
        self._room = room
        for index in peers:
            modes[index] = len(demands[index].needs) - 1
        return True

    def _below_promise(self, peers: list[int]) -> list[int]:
        demands, modes = self._demands, self.modes
        return [index for index in peers if (mode := modes[index]) is None or mode > demands[index].promised]

    def _raise(self, peers: list[int], offered: Callable[[Demand], range]) -> None:
        """First all keep what they have of the offered modes, as far as it fits. Then all take the best that does."""
        demands, modes = self._demands, self.modes
        better = [
            (index, offer)
            for index in peers
            if (offer := offered(demands[index])) and ((mode := modes[index]) is None or offer.start < mode)
        ]
        for index, offer in better:
            if (has := demands[index].has) is not None and has < offer.stop:
                self._give_first(index, offer[max(0, has - offer.start) :])
        for index, offer in better:
            if modes[index] != offer.start and (demands[index].may_borrow or offer.stop > demands[index].promised):
                self._give_first(index, offer)

    def _give_first(self, index: int, modes: Iterable[int]) -> None:
        needs, present, guards = self._demands[index].needs, self.modes[index], self._fields.guards
        room = self._room if present is None else self._room + needs[present]
        for mode in modes:
            if present is not None and mode >= present:
                return
            if (room - needs[mode]) & guards == guards:
                self._room, self.modes[index] = room - needs[mode], mode
                if present is not None and (guards + needs[mode] - needs[present]) & guards != guards:
                    self.has_freed_room = self.has_traded = True
                return
