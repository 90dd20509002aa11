"""What a part has found, as tables and targets. The terminal and the manual get the same text."""

import math
import statistics
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

TARGETS_HEADER = "Target", "Measured", "Must", "Aim"


@dataclass(frozen=True)
class Goal:
    """`is_met` is None where something that it needs was not run."""

    text: str
    is_met: bool | None

    def __str__(self) -> str:
        return f"{self.text}: {({True: 'met', False: '**missed**', None: 'not run'})[self.is_met]}"


@dataclass(frozen=True)
class Target:
    what: str
    measured: str
    must: Goal | None
    aim: Goal | None = None

    @classmethod
    def under(cls, what: str, measured: float, unit: str, must: float, aim: float | None = None) -> "Target":
        goals = [Goal(f"under {limit:,g} {unit}", measured < limit) for limit in (must, aim) if limit]
        return cls(what, f"{figure(measured)} {unit}", *goals)

    @classmethod
    def shown(cls, what: str, measured: str, must: str, is_met: bool) -> "Target":
        return cls(what, measured, Goal(must, is_met))

    @property
    def row(self) -> list[str]:
        return [self.what, self.measured, str(self.must or ""), str(self.aim or "")]


@dataclass(frozen=True)
class Findings:
    """`tables` has Markdown, by the name that its markers have in the manual."""

    tables: dict[str, str]
    targets: list[Target] = field(default_factory=list)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Padded, so that it reads well unrendered too."""
    lines = [header, *rows]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 3 else f"{value:.2f}"


def spread(values: Iterable[float]) -> str:
    """The median, with the range."""
    ordered = sorted(values)
    middle = figure(statistics.median(ordered))
    return middle if len(ordered) == 1 else f"{middle} ({figure(ordered[0])}\N{EN DASH}{figure(ordered[-1])})"


def percentile_ms(seconds: Iterable[float], percent: float) -> float:
    """By nearest rank. NaN if there are none, which meets no goal."""
    ordered = sorted(seconds)
    return ordered[math.ceil(len(ordered) * percent / 100) - 1] * 1000 if ordered else math.nan


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
