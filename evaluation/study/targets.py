"""What the study must show, and what it aims for. Each is held against the better baseline for that very measure."""

from collections.abc import Callable, Iterator
from statistics import fmean
from typing import NamedTuple

from evaluation.study.runs import BASELINES, COMMITTING, Measures, Setting, Study, Way

_LESS_IS_BETTER = "waiting_s", "stood_still", "failed_midway", "switches"

# It is given our mean, and the baseline's.
Test = Callable[[float, float], bool]


class Target(NamedTuple):
    is_required: bool
    measure: str
    text: str
    holds: Test
    from_agents: int = 0
    fallbacks: bool = True


TARGETS = (
    Target(True, "completed", "95% at 200 agents", lambda ours, _: ours >= 95, 200),
    Target(False, "completed", "99% at 200 agents", lambda ours, _: ours >= 99, 200),
    Target(True, "completed", "at most 1 point behind", lambda ours, theirs: ours >= theirs - 1),
    Target(False, "completed", "ahead from 120 agents on", lambda ours, theirs: ours > theirs, 120),
    Target(True, "quality", "at most 1 point behind", lambda ours, theirs: ours >= theirs - 1),
    Target(False, "quality", "ahead from 120 agents on", lambda ours, theirs: ours > theirs, 120),
    Target(True, "waiting_s", "at most 0.6 x from 120 agents on", lambda ours, theirs: ours <= 0.6 * theirs, 120),
    Target(False, "waiting_s", "a third from 120 agents on", lambda ours, theirs: ours <= theirs / 3, 120),
    Target(True, "stood_still", "at most 0.6 x from 80 agents on", lambda ours, theirs: ours <= 0.6 * theirs, 80),
    Target(False, "stood_still", "a third from 80 agents on", lambda ours, theirs: ours <= theirs / 3, 80),
    Target(True, "switches", "at most 3", lambda ours, _: ours <= 3),
    Target(False, "switches", "at most 1.5", lambda ours, _: ours <= 1.5),
    Target(True, "bits", "within 8 points", lambda ours, theirs: ours >= theirs - 8, fallbacks=False),
    Target(False, "bits", "level", lambda ours, theirs: ours >= theirs, fallbacks=False),
    Target(True, "failed_midway", "at most half", lambda ours, theirs: ours <= theirs / 2, fallbacks=False),
    Target(False, "failed_midway", "a fifth", lambda ours, theirs: ours <= theirs / 5, fallbacks=False),
)


def values(runs: list[Measures], measure: str) -> list[float]:
    return [run[measure] for run in runs if measure in run]


def better_baseline(runs: dict[Way, list[Measures]], measure: str) -> list[float]:
    choose = min if measure in _LESS_IS_BETTER else max
    return choose((values(runs[way], measure) for way in BASELINES), key=sum)


def verdicts(study: Study) -> Iterator[str]:
    for target in TARGETS:
        misses = [miss for setting in study if (miss := _miss(target, study, setting))]
        kind, where = "Must" if target.is_required else "Aim", "" if target.fallbacks else " without fallbacks"
        verdict = f"MISSED in {'; '.join(misses)}" if misses else "holds"
        yield f"{kind}, {target.measure}{where}, {target.text}: {verdict}"


def _miss(target: Target, study: Study, setting: Setting) -> str | None:
    if setting.fallbacks != target.fallbacks or setting.agents < target.from_agents:
        return None
    ours = fmean(values(study[setting][COMMITTING], target.measure))
    theirs = fmean(better_baseline(study[setting], target.measure))
    return None if target.holds(ours, theirs) else f"{setting.scenario} {setting.agents} ({ours:.1f} to {theirs:.1f})"
