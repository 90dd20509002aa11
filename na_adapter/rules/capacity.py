"""What a domain can carry over time: the configured amounts, under the changes that have been reported."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from operator import itemgetter

from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal

FOREVER = float("inf")

# Amounts are counted in millionths, so that booking and releasing leave no rounding error behind.
UNIT = 1_000_000

_MAX_STEPS = 256

# For each resource, the moments at which it changes and its amount from then on. None is the configured amount.
Changes = dict[str, list[tuple[float, float | None]]]


def units(amount: float) -> int:
    return round(amount * UNIT)


class Capacity:
    def __init__(self, configured: Mapping[str, float], changes: Changes | None = None) -> None:
        self._configured = configured
        self.changes: Changes = {resource: (changes or {}).get(resource, [(0, None)]) for resource in configured}

    def change(self, amounts: Mapping[str, float], start: float, end: float, now: float) -> None:
        """Over its own time, a change replaces those made before it."""
        known = ", ".join(self._configured)
        if not amounts:
            raise Refusal(Code.INVALID_REQUEST, f"body: names no resource; give an amount for one of {known}")
        changed = {}
        for resource, amount in amounts.items():
            if resource not in self._configured:
                message = f"{resource[:64]!r}: is no resource of this domain ({known}), nor start_at or duration_s"
                raise Refusal(Code.INVALID_REQUEST, message)
            steps = self.changes[resource]
            steps = steps[_index(steps, now) :]
            after = [] if end == FOREVER else [(end, steps[_index(steps, end)][1]), *(s for s in steps if s[0] > end)]
            changed[resource] = [*(step for step in steps if step[0] < start), (start, amount), *after]
            if len(changed[resource]) > _MAX_STEPS:
                raise Refusal(
                    Code.TOO_LARGE, f"{resource}: has {_MAX_STEPS} changes ahead; cover some with a longer one"
                )
        self.changes |= changed

    def at(self, resource: str, moment: float) -> int:
        return next(self.over(resource, moment, moment))[2]

    def over(self, resource: str, start: float, end: float) -> Iterator[tuple[float, float, int]]:
        """The stretches of constant capacity that make up a time."""
        steps = self.changes[resource]
        for index in range(_index(steps, start), len(steps)):
            until = min(end, steps[index + 1][0]) if index + 1 < len(steps) else end
            amount = steps[index][1]
            yield start, until, units(self._configured[resource] if amount is None else amount)
            if until >= end:
                return
            start = until

    def moments(self) -> set[float]:
        return {time for steps in self.changes.values() for time, _ in steps}


def _index(steps: list[tuple[float, float | None]], time: float) -> int:
    return bisect_right(steps, time, 1, key=itemgetter(0)) - 1
