"""The best trajectory that the envelopes support, or what makes every one impossible."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from itertools import accumulate
from typing import Any

from pydantic import ValidationError

from capbroker.planner.demand import Demand, NoPlan, Obstacle
from capbroker.planner.search import Found, Mode, search, stretches
from capbroker.planner.windows import NEVER, SECOND, Windows, ticks, time_of
from capbroker_schemas.decoding import code_of, explain
from capbroker_schemas.envelope import Envelope
from capbroker_schemas.errors import Code
from capbroker_schemas.fields import clock_time
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.trajectory import Fallback, Phase, Trajectory

# The Broker moves a start that is past, and all phases with it. This is time enough to submit first.
LEAD_S = 2.0

Wanted = Demand | Trajectory | Mapping[str, Any]


def plan(
    demand: Wanted, envelopes: Envelope | Iterable[Envelope], *, now: datetime | None = None, lead_s: float = LEAD_S
) -> Trajectory:
    """The best trajectory, ready to submit within `lead_s`. Raises `NoPlan` if none fits.

    Of two plans, the better has the better mode in the first phase in which they differ, and else the earlier
    start. With `prefer="soonest"`, the start counts first. An `elastic` demand is planned on each phase's last
    fallback, which is all that the Broker promises it, and keeps every mode.
    """
    demand, now = _as_demand(demand), now or datetime.now(UTC)
    if now.utcoffset() is None:
        raise Refusal(Code.INVALID_REQUEST, "now: needs a time zone, as from datetime.now(UTC)")
    given = [envelopes] if isinstance(envelopes, Envelope) else list(envelopes)
    windows = {each: Windows(_fresh(each, given, now), demand.min_confidence or 0) for each in demand.domains}
    problem = _Problem(_promised(demand), windows, ticks(now), _ticks(lead_s))
    found = search(problem.phases, problem.starts, soonest=demand.prefer == "soonest")
    if found is None:
        raise problem.why_not()
    phases = demand.phases if demand.elastic else tuple(map(_on_mode, demand.phases, found.choices))
    kept = {name: getattr(demand, name) for name in Trajectory.model_fields}
    # With `start_within_s` the Broker could queue the trajectory, and begin it at a time that was not planned.
    return Trajectory(
        **kept | {"phases": phases, "start_at": time_of(found.start), "envelope_id": None, "start_within_s": None}
    )


def _as_demand(wanted: Wanted) -> Demand:
    if isinstance(wanted, Demand):
        return wanted
    try:
        return Demand.model_validate(dict(wanted) if isinstance(wanted, Trajectory | Mapping) else wanted)
    except ValidationError as error:
        raise Refusal(code_of(error), explain(Demand, error, whole="demand")) from None


def _promised(demand: Demand) -> Demand:
    if not demand.elastic:
        return demand
    return demand.model_copy(update={"phases": tuple(_on_mode(each, len(each.fallbacks)) for each in demand.phases)})


class _Problem:
    """A demand in the search's terms."""

    def __init__(self, demand: Demand, windows: Mapping[str, Windows], now: int, lead: int) -> None:
        self._demand = demand
        self._windows = windows
        earliest, latest, self._finish = _limits(demand, now, lead)
        self.starts = [earliest, latest + 1]

        durations = [[max(1, _ticks(seconds)) for seconds in phase.modes.values()] for phase in demand.phases]
        # When each phase must end, so that the rest can finish in their fastest modes.
        rest = accumulate(map(min, reversed(durations[1:])), initial=0)
        self._deadlines = [self._finish - each for each in rest][::-1]
        # The Broker adds durations as floats, which may be off by up to a tick for each that is no binary fraction.
        rounded = (any(seconds * 64 % 1 for seconds in phase.modes.values()) for phase in demand.phases)
        self._margins = list(accumulate(rounded, initial=_ticks(demand.margin_s)))
        self.phases = [
            [self._mode(index, *mode) for mode in zip(phase.modes, durations[index], strict=True)]
            for index, phase in enumerate(demand.phases)
        ]

    def why_not(self) -> NoPlan:
        """Names the first phase that cannot be got through, as it stands after the best way up to it."""
        ways = {0: Found(self.starts[0], [])}

        def is_stuck(index: int) -> bool:
            if found := search(self.phases[: index + 1], self.starts):
                ways[index + 1] = found
            return found is None

        if self.starts[0] + min(mode.duration for mode in self.phases[0]) > self._deadlines[0]:
            return self._too_long()
        index = bisect_left(range(len(self.phases) - 1), True, key=is_stuck)
        start, choices = ways[index]
        return self._stuck(index, start + sum(self.phases[n][choice].duration for n, choice in enumerate(choices)))

    def _mode(self, index: int, profile: str, duration: int) -> Mode:
        before, after = self._margins[index : index + 2]
        last = self._deadlines[index] - duration
        starts = []
        for since, until in stretches(self._windows[self._domain(index)].usable(profile)):
            if (first := since + before) <= (latest := min(until - after - duration, last)):
                starts += [first, latest + 1]
        return Mode(duration, starts)

    def _stuck(self, index: int, start: int) -> NoPlan:
        phase, domain = self._demand.phases[index], self._domain(index)
        before, after = self._margins[index : index + 2]
        reasons, obstacles = [], []
        for profile, (duration, _) in zip(phase.modes, self.phases[index], strict=True):
            if start + duration > self._deadlines[index]:
                reasons.append(f"{profile!r} is too slow to finish by {_clock(self._finish)}")
            elif lack := self._windows[domain].first_lack(profile, start - before, start + duration + after):
                reasons.append(f"{profile!r} {lack.why} at {_clock(lack.at)}")
                where = {"phase": phase.name, "domain": domain, "profile": profile}
                obstacles.append(Obstacle(**where, at=time_of(lack.at), resource=lack.resource))
        message = (
            f"phase {phase.name!r} fits nowhere in domain {domain!r}. From {_clock(start)}, {', '.join(reasons)};"
            " allow more time, or add a fallback"
        )
        return NoPlan(message, obstacles[-1])

    def _too_long(self) -> NoPlan:
        fastest = (min(mode.duration for mode in modes) for modes in self.phases)
        ends = list(accumulate(fastest, initial=self.starts[0]))[1:]
        index = next(index for index, end in enumerate(ends) if end > self._finish)
        phase = self._demand.phases[index]
        message = (
            f"phase {phase.name!r} runs past the latest finish, {_clock(self._finish)}, even in the fastest modes;"
            f" allow {(ends[-1] - self._finish) / SECOND:g} s more"
        )
        where = {
            "phase": phase.name,
            "domain": self._domain(index),
            "profile": min(phase.modes, key=phase.modes.__getitem__),
        }
        return NoPlan(message, Obstacle(**where, at=time_of(self._finish), resource="time"))

    def _domain(self, index: int) -> str:
        return self._demand.phases[index].domain or self._demand.domain


def _limits(demand: Demand, now: int, lead: int) -> tuple[int, int, int]:
    """The earliest start, the latest start and the latest finish."""
    origin = ticks(demand.start_at) if demand.start_at else now + lead

    def limit(by: datetime | None, within_s: float | None) -> int:
        return min(ticks(by) if by else NEVER, NEVER if within_s is None else origin + _ticks(within_s))

    latest, finish = limit(demand.start_by, demand.start_within_s), limit(demand.finish_by, demand.finish_within_s)
    if latest == finish == NEVER:
        latest = max(origin, now + lead)
    for name, time in ("start", latest), ("finish", finish):
        if time < now:
            raise Refusal(Code.INVALID_REQUEST, f"the latest {name}, {_clock(time)}, is past; give a later one")
    if demand.start_at and latest < origin:
        raise Refusal(Code.INVALID_REQUEST, "start_by: lies before start_at; give a later time")
    return max(origin if demand.start_at else now, min(now + lead, latest)), latest, finish


def _fresh(domain: str, envelopes: list[Envelope], now: datetime) -> Envelope:
    latest = max((each for each in envelopes if each.domain == domain), key=lambda each: each.issued_at, default=None)
    if latest is None:
        raise Refusal(Code.UNKNOWN_DOMAIN, f"domain: there is no envelope of {domain!r}; give one for each domain")
    if latest.valid_until <= now:
        message = f"the envelope of domain {domain!r} expired at {_clock(ticks(latest.valid_until))}; get a newer one"
        raise Refusal(Code.STALE_ENVELOPE, message, retryable=True)
    return latest


def _on_mode(phase: Phase, choice: int) -> Phase:
    """The modes below the chosen one stay as its fallbacks. A trajectory has no place for those above."""
    if not choice:
        return phase
    (profile, duration_s), *below = list(phase.modes.items())[choice:]
    fallbacks = tuple(Fallback(profile=name, duration_s=seconds) for name, seconds in below)
    return phase.model_copy(update={"profile": profile, "duration_s": duration_s, "fallbacks": fallbacks})


def _ticks(seconds: float) -> int:
    return round(seconds * SECOND)


def _clock(count: int) -> str:
    return clock_time(count / SECOND)
