"""What was done and what was checked, as tables."""

from collections import Counter
from collections.abc import Iterator
from statistics import median
from typing import get_args

from rich.table import Table

from evaluation.chaos.checks import destroyed, work
from evaluation.chaos.run import Outcome
from evaluation.chaos.schedule import PROCESSES, TRIALS, Kind, Trial
from evaluation.chaos.term_checks import uses
from evaluation.experiments.tables import table


def replicated_faults(outcome: Outcome) -> str:
    """In Markdown, as docs/scaling.md has it."""
    rows = [
        [trial.title, str(len(waits)), f"{median(waits):.2f} s", f"{max(waits):.2f} s", _limit(trial)]
        for trial, waits in _by_trial(outcome).items()
    ]
    return table(["Fault", "Times", "Longest call: median", "worst", "Limit"], rows)


def replicated_checks(outcome: Outcome) -> str:
    assert outcome.evidence
    done = work(outcome.evidence)
    load = f"{done['commitments']:,} commitments, {done['verdicts']:,} verdicts and {done['events']:,} events"
    return table([f"Over {load}", "Result"], [[promise, _result(found)] for promise, found in outcome.breaches.items()])


def _limit(trial: Trial) -> str:
    return f"{trial.limit_s:g} s" if trial.limit_s else ""


def _result(breaches: list[str]) -> str:
    return f"FAILED ({len(breaches):,})" if breaches else "holds"


def too_slow(outcome: Outcome) -> list[str]:
    return [
        f"{trial.title}: a call took {seconds:.2f} s"
        for trial, waits in _by_trial(outcome).items()
        for seconds in waits
        if trial.limit_s and seconds >= trial.limit_s
    ]


def _by_trial(outcome: Outcome) -> dict[Trial, list[float]]:
    waits = {
        trial: [seconds for fault, seconds in outcome.recoveries if (fault.kind, *fault.victims) == key]
        for key, trial in TRIALS.items()
    }
    return {trial: found for trial, found in waits.items() if found}


def single_faults(outcome: Outcome) -> Table:
    faults = Table("Fault", "Times", *PROCESSES, "Next admission: median", "slowest")
    for kind in get_args(Kind):
        if struck := [(fault, seconds) for fault, seconds in outcome.recoveries if fault.kind == kind]:
            hits = Counter(victim for fault, _ in struck for victim in fault.victims)
            waits = [seconds for _, seconds in struck]
            counts = (len(struck), *(hits[each] for each in PROCESSES))
            faults.add_row(kind, *map(str, counts), f"{median(waits):.1f} s", f"{max(waits):.1f} s")
    return faults


def tables(outcome: Outcome) -> Iterator[Table]:
    if evidence := outcome.evidence:
        load = Table("Load", "Count")
        extra = {"capacity drops": outcome.drops, "commands that a wipe destroyed unread": len(destroyed(evidence))}
        for name, amount in (work(evidence) | uses(evidence) | extra).items():
            load.add_row(name, f"{amount:,}")
        yield load

    checks = Table("Check", "Result")
    for promise, found in outcome.breaches.items():
        checks.add_row(promise, _result(found))
    yield checks
