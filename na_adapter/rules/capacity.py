"""What a domain can carry over time: the configured amounts, under the changes that have been reported.

Within one source, a later request wins over its own time. One with no end leaves alone what was announced to start
after it. Across sources the lowest amount holds, and where no source says anything, the configured one.
"""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from operator import itemgetter

from msgspec import Struct
from msgspec.structs import replace

from capbroker_schemas.capacity import CapacityChange
from capbroker_schemas.errors import Code
from capbroker_schemas.fields import clock_time, moment
from capbroker_schemas.limits import MAX_CLOCK_SKEW_S, MAX_DURATION_S
from capbroker_schemas.refusal import Refusal
from na_adapter.rules.amounts import packed

FOREVER = float("inf")

# Amounts are counted in millionths, so that booking and releasing leave no rounding error behind.
UNIT = 1_000_000

_MAX_CHANGES = 256


def units(amount: float) -> int:
    return round(amount * UNIT)


class Change(Struct, frozen=True, omit_defaults=True):
    """One request, as it is stored."""

    id: str
    amounts: dict[str, float]
    start: float
    end: float | None = None
    source: str | None = None

    @classmethod
    def requested(cls, request: CapacityChange, now: float) -> "Change":
        start = request.start_at.timestamp() if request.start_at else now
        # To the microsecond, as an envelope gives it: a plan may begin at that very moment.
        end = moment(start + request.duration_s).timestamp() if request.duration_s else None
        if end is not None and end <= now:
            raise Refusal(Code.INVALID_REQUEST, "start_at: the change would be over already; give a later time")
        if start > now + MAX_DURATION_S:
            raise Refusal(Code.INVALID_REQUEST, "start_at: lies more than 366 days ahead; give an earlier time")
        return cls(_id_at(now), request.amounts, max(start, now), end, request.source)

    def in_words(self, now: float) -> str:
        amounts = ", ".join(f"{amount:g} {resource}" for resource, amount in self.amounts.items())
        until = f" for {round(self.end - self.start, 3):g} s" if self.end else ""
        since = f" from {clock_time(self.start)}" if self.start > now else ""
        return f"{amounts}{since}{until}"

    def holds_at(self, time: float) -> bool:
        return self.start <= time < (self.end or FOREVER)

    def redated(self, now: float) -> "Change":
        """One that was to begin at once, by a clock that has since been set back, has begun all the same."""
        if self.start <= now + MAX_CLOCK_SKEW_S or self.id != _id_at(self.start):
            return self
        return replace(self, start=now, end=self.end and now + self.end - self.start)

    def overrides(self, earlier: "Change") -> bool:
        return self.source == earlier.source and (self.end is not None or earlier.start <= self.start)


class Capacity:
    """Never changed in place, so a dry run can try another beside it."""

    def __init__(self, configured: Mapping[str, float], changes: Sequence[Change] = ()) -> None:
        """`changes` are in the order of their requests."""
        self.configured = configured
        self.changes = changes
        # For each resource, the moments at which it changes, and its amount from then on.
        self._steps = {resource: self._steps_of(resource) for resource in configured}
        self._moments = sorted({time for steps in self._steps.values() for time, _ in steps[1:]})
        self.lowest = {resource: min(amount for _, amount in steps) for resource, steps in self._steps.items()}
        self._at_last = packed(steps[-1][1] for steps in self._steps.values())

    def with_change(self, change: Change, now: float) -> "Capacity":
        known = ", ".join(self.configured)
        if not change.amounts:
            raise Refusal(Code.INVALID_REQUEST, f"body: names no resource; give an amount for one of {known}")
        for resource in change.amounts.keys() - self.configured.keys():
            message = f"{resource[:64]!r}: is no resource of this domain ({known}), nor a field of a change"
            raise Refusal(Code.INVALID_REQUEST, message)
        while any(each.id == change.id for each in self.changes):
            change = replace(change, id=f"{int(change.id, 16) + 1:x}")
        changes = _still_counting([*self.changes, change], now)
        if len(changes) > _MAX_CHANGES:
            raise Refusal(Code.TOO_LARGE, f"the domain has {_MAX_CHANGES} changes ahead; withdraw some")
        return Capacity(self.configured, changes)

    def without(self, change_id: str, now: float) -> "Capacity":
        changes = self.announced(now)
        if all(each.id != change_id for each in changes):
            raise Refusal(Code.INVALID_REQUEST, f"id: no change {change_id!r} holds now or lies ahead; list them")
        return Capacity(self.configured, [each for each in changes if each.id != change_id])

    def announced(self, now: float) -> list[Change]:
        return _still_counting(self.changes, now)

    def at(self, resource: str, time: float) -> int:
        steps = self._steps[resource]
        return steps[_index(steps, time)][1]

    def least(self, resource: str, start: float, end: float) -> int:
        if not self._moments:
            return self.lowest[resource]
        return min(amount for _, _, amount in self.over(resource, start, end))

    def packed_least(self, start: float, end: float) -> int:
        """The least of each resource."""
        if not self._moments or start >= self._moments[-1]:
            return self._at_last
        return packed(self.least(resource, start, end) for resource in self.configured)

    def over(self, resource: str, start: float, end: float) -> Iterator[tuple[float, float, int]]:
        """The stretches of constant capacity that make up a time."""
        steps = self._steps[resource]
        for index in range(_index(steps, start), len(steps)):
            until = min(end, steps[index + 1][0]) if index + 1 < len(steps) else end
            yield start, until, steps[index][1]
            if until >= end:
                return
            start = until

    def moments(self, after: float = 0) -> list[float]:
        """When any amount changes, in order."""
        return self._moments[bisect_right(self._moments, after) :]

    def is_ever_below(self, other: "Capacity", now: float) -> bool:
        times = {now, *self.moments(now), *other.moments(now)}
        return any(self.at(each, time) < other.at(each, time) for each in self.configured for time in times)

    def _steps_of(self, resource: str) -> list[tuple[float, int]]:
        changes = [each for each in self.changes if resource in each.amounts]
        steps = []
        for time in sorted({0.0, *(edge for each in changes for edge in (each.start, each.end) if edge)}):
            holding: list[Change] = []
            for change in reversed(changes):
                if change.holds_at(time) and not any(each.overrides(change) for each in holding):
                    holding.append(change)
            # Of one source's, the first that was left alone stands above those that came after it.
            amounts = {each.source: each.amounts[resource] for each in holding}
            steps.append((time, units(min(amounts.values(), default=self.configured[resource]))))
        return [next(same) for _, same in groupby(steps, itemgetter(1))]


def _still_counting(changes: Sequence[Change], now: float) -> list[Change]:
    """Without what is over, and without the amounts that a later request has replaced for good."""
    kept = []
    for index, change in enumerate(changes):
        replaced = {
            resource
            for later in changes[index + 1 :]
            if later.overrides(change) and (later.end or FOREVER) >= (change.end or FOREVER)
            if max(later.start, change.start) <= now or (later.start, later.end) == (change.start, change.end)
            for resource in later.amounts
        }
        amounts = {resource: amount for resource, amount in change.amounts.items() if resource not in replaced}
        if amounts and (change.end or FOREVER) > now:
            kept.append(replace(change, amounts=amounts))
    return kept


def _id_at(time: float) -> str:
    return f"{int(time * 1000):x}"


def _index(steps: list[tuple[float, int]], time: float) -> int:
    return bisect_right(steps, time, 1, key=itemgetter(0)) - 1
