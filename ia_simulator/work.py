"""An agent's own account of its workflow. It goes by the profile in force, never by what was promised. No I/O."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from capbroker import Phase

# What a phase is worth in its first mode, in its second, and in any later one.
QUALITY = (1.0, 0.7, 0.4)
# Times in messages are rounded to the microsecond, so less than this is no time at all.
_INSTANT_S = 1e-4


class Use(NamedTuple):
    phase: str
    profile: str
    start: float
    end: float


class Work:
    """A phase advances at the rate of the mode in force. With none the agent stands still, and spends its patience."""

    def __init__(
        self,
        phases: Sequence[Phase],
        real_factors: Sequence[float],
        now: float,
        patience_s: float,
        *,
        stop_loses_work: bool = False,
    ) -> None:
        """A phase takes its declared time by its real factor."""
        self.phases = phases
        self.index = 0
        self.share_left = 1.0
        self.profile: str | None = None
        self.uses: list[Use] = []
        self.waited_s = 0.0
        self.stood_still = False
        self.switches = 0
        # Set while a phase waits only for messages and the network's set-up. That is waiting, but no stop or switch.
        self.is_setting_up = False
        self._real_factors = real_factors
        self._patience_s = patience_s
        self._stop_loses_work = stop_loses_work
        self._now = now
        self._still_s = 0.0
        # For each phase, the seconds of work that were kept in each mode.
        self._seconds: list[dict[str, float]] = [defaultdict(float) for _ in phases]
        self._worked_on: str | None = None

    @property
    def is_complete(self) -> bool:
        return self.index == len(self.phases)

    @property
    def phase(self) -> Phase:
        return self.phases[self.index]

    @property
    def patience_left_s(self) -> float:
        return max(0, self._patience_s - self.waited_s)

    @property
    def due_at(self) -> float:
        """When the phase will be done or, while the agent stands still, when it will give up."""
        return self._now + (self.share_left * self._real_s(self.profile) if self.profile else self.patience_left_s)

    @property
    def quality(self) -> float:
        """The mean over the phases that have a choice, each mode by its time. Unfinished work is worth nothing."""
        if not self.is_complete:
            return 0
        means = []
        for phase, seconds in zip(self.phases, self._seconds, strict=True):
            if phase.fallbacks and seconds:
                ranks = [min(list(phase.modes).index(each), len(QUALITY) - 1) for each in seconds]
                means.append(fmean([QUALITY[rank] for rank in ranks], seconds.values()))
        return fmean(means or [1])

    def use(self, profile: str | None, now: float) -> None:
        """From now on this profile is in force. One that the phase has not declared is of no use to it."""
        self.advance(now)
        self.profile = profile if profile in self.phase.modes else None
        if self.profile and self._worked_on and self.profile != self._worked_on:
            self.switches += 1
            self._worked_on = self.profile

    def end_phase(self, now: float) -> None:
        self.advance(now)
        self.index, self.share_left, self.profile, self._worked_on = self.index + 1, 1.0, None, None

    def advance(self, now: float) -> None:
        since, self._now = self._now, now
        if now == since:
            return
        if self.profile:
            self.share_left -= (now - since) / self._real_s(self.profile)
            self.uses.append(Use(self.phase.name, self.profile, since, now))
            self._seconds[self.index][self.profile] += now - since
            self._still_s, self._worked_on = 0, None if self.is_setting_up else self.profile
            return
        self.waited_s += now - since
        self._still_s += 0 if self.is_setting_up else now - since
        if self.uses and self._still_s > _INSTANT_S:
            self.stood_still = True
            if self._stop_loses_work:
                self.share_left = 1.0
                self._seconds[self.index].clear()

    def phases_left(self) -> tuple[Phase, ...]:
        """The current phase, as long as the work that is left of it, and the later ones."""
        phase, share = self.phase, max(self.share_left, 1e-3)
        fallbacks = tuple(
            each.model_copy(update={"duration_s": phase.modes[each.profile] * share}) for each in phase.fallbacks
        )
        rest = phase.model_copy(update={"duration_s": phase.duration_s * share, "fallbacks": fallbacks})
        return rest, *self.phases[self.index + 1 :]

    def _real_s(self, profile: str) -> float:
        return self.phase.modes[profile] * self._real_factors[self.index]


def from_each_mode(phase: Phase) -> list[Phase]:
    """The phase on its first choice, and then on each fallback with those below it."""
    lower = (
        {"profile": each.profile, "duration_s": phase.modes[each.profile], "fallbacks": phase.fallbacks[rank:]}
        for rank, each in enumerate(phase.fallbacks, 1)
    )
    return [phase, *(phase.model_copy(update=each) for each in lower)]


def measures_of(works: Sequence[Work]) -> dict[str, float]:
    """Means over the workflows. All but `waiting_s` and `switches` are percentages."""
    return {
        "completed": 100 * fmean(each.is_complete for each in works),
        "quality": 100 * fmean(each.quality for each in works),
        "waiting_s": fmean(each.waited_s for each in works),
        "stood_still": 100 * fmean(each.stood_still for each in works),
        "failed_midway": 100 * fmean(bool(each.uses) and not each.is_complete for each in works),
        "switches": fmean(each.switches for each in works),
    }
