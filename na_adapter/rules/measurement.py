"""Turns the readings of one resource into an amount that may be booked, and that does not follow their noise.

A fall acts at once, and a rise only when it has lasted. With no reading the amount never rises: it stands for a time,
and then falls to what is safe unwatched.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from na_adapter.rules.capacity import Change

# Not plain "prometheus", which somebody's own script may use: changes of this source are dropped with their query.
SOURCE = "capbroker.prometheus"

# Noise alone makes small rises for minutes on end, and the next dip undoes them. So they must last longer.
_LARGE_RISE, _SMALL_RISE = 1.2, 1.05
_SMALL_RISE_LASTS = 10


@dataclass(frozen=True, slots=True)
class Smoothing:
    ceiling: float
    headroom: float
    rise_after_s: float
    max_age_s: float
    unknown: float


class Rise(NamedTuple):
    """Since when every poll has allowed more, and the least that any of them allowed."""

    since: float
    least: float


@dataclass(frozen=True, slots=True)
class Level:
    # None until the first poll, unless one was stored.
    amount: float | None
    read_at: float
    large: Rise | None = None
    small: Rise | None = None


def smooth(level: Level, reading: float | None, now: float, rule: Smoothing) -> Level:
    """The level after one poll. A reading of None is unknown."""
    amount = level.amount
    if reading is None:
        if amount is None:
            amount = rule.unknown
        elif now - level.read_at >= rule.max_age_s:
            amount = min(amount, rule.unknown)
        return Level(amount, level.read_at)

    uncapped = round(reading * (1 - rule.headroom), 6)
    allowed = min(uncapped, rule.ceiling)
    # Noise may use up half of the headroom. Else each new low, however slight, would be a change.
    if amount is None or reading * (1 - rule.headroom / 2) < amount:
        return Level(allowed, now)
    if allowed <= amount or allowed < min(amount * _SMALL_RISE, rule.ceiling):
        return Level(amount, now)
    small = _continued(level.small, allowed, now)
    large = _continued(level.large, allowed, now) if uncapped >= amount * _LARGE_RISE else None
    if large and now - large.since >= rule.rise_after_s:
        return Level(large.least, now)
    if now - small.since >= rule.rise_after_s * _SMALL_RISE_LASTS:
        return Level(small.least, now)
    return Level(amount, now, large, small)


def _continued(rise: Rise | None, allowed: float, now: float) -> Rise:
    return Rise(rise.since, min(rise.least, allowed)) if rise else Rise(now, allowed)


def carried_over(changes: Sequence[Change], ceilings: Mapping[str, float]) -> list[Change]:
    """The stored changes, under settings that may be new. `ceilings` has the resources that are still measured."""
    kept = []
    for change in changes:
        if change.source != SOURCE:
            kept.append(change)
        elif amounts := {
            each: min(amount, ceilings[each]) for each, amount in change.amounts.items() if each in ceilings
        }:
            kept.append(replace(change, amounts=amounts))
    return kept


def in_force(changes: Sequence[Change], now: float) -> dict[str, float]:
    """What the measurement says now. It has more than one change only if the clock was set back."""
    return next((each.amounts for each in changes if each.source == SOURCE and each.holds_at(now)), {})
