"""What was done and what was checked, as tables in Markdown. The terminal and the manual get the same text."""

from collections import Counter
from collections.abc import Iterable, Mapping
from statistics import median

from evaluation.chaos.checks import Evidence, destroyed, work
from evaluation.chaos.outage_checks import occasions
from evaluation.chaos.run import Outcome
from evaluation.chaos.schedule import LINK_TRIALS, TRIALS, Fault, Kind, Trial
from evaluation.chaos.term_checks import uses
from evaluation.experiments.tables import table

Recoveries = Iterable[tuple[Fault, float]]

_TITLES: dict[Kind, str] = {
    "kill": "SIGKILL",
    "pause": "SIGSTOP",
    "wipe": "JetStream's data is wiped",
    "full": "A store's file may not grow",
    "locked": "A store is locked",
    "expiry": "The envelope expires",
    "clock": "The clock steps by an hour",
    "disk": "The disk is full",
}


def single_faults(recoveries: Recoveries) -> str:
    struck, rows = list(recoveries), []
    for kind, title in _TITLES.items():
        if waits := [seconds for fault, seconds in struck if fault.kind == kind]:
            hits = Counter(victim for fault, _ in struck if fault.kind == kind for victim in fault.victims)
            victims = ", ".join(f"{victim} {times}" for victim, times in sorted(hits.items()))
            rows.append([title, str(len(waits)), victims, f"{median(waits):.1f} s", f"{max(waits):.1f} s"])
    return table(["Fault", "Times", "Victims", "Next admission: median", "worst"], rows)


def replicated_faults(recoveries: Recoveries) -> str:
    rows = [
        [trial.title, str(len(waits)), f"{median(waits):.2f} s", f"{max(waits):.2f} s", _limit(trial)]
        for trial, waits in _by_trial(recoveries).items()
    ]
    return table(["Fault", "Times", "Longest call: median", "worst", "Limit"], rows)


def too_slow(outcome: Outcome) -> list[str]:
    return [
        f"{trial.title}: a call took {seconds:.2f} s"
        for trial, waits in _by_trial(outcome.recoveries).items()
        for seconds in waits
        if trial.limit_s and seconds >= trial.limit_s
    ]


def checks(outcomes: Mapping[str, Outcome]) -> str:
    """A check that a set-up did not make has an empty cell."""
    results = {
        name: {promise: f"FAILED ({len(found):,})" if found else "holds" for promise, found in each.breaches.items()}
        for name, each in outcomes.items()
    }
    return _side_by_side("Check", results)


def loads(outcomes: Mapping[str, Outcome]) -> str:
    return _side_by_side("Count", {name: _counts(each.evidence) for name, each in outcomes.items() if each.evidence})


def _counts(evidence: Evidence) -> dict[str, str]:
    extra = {"capacity drops": len(evidence.drops), "commands that a wipe destroyed unread": len(destroyed(evidence))}
    return {name: f"{n:,}" for name, n in (work(evidence) | uses(evidence) | extra | occasions(evidence)).items()}


def _side_by_side(corner: str, columns: Mapping[str, Mapping[str, str]]) -> str:
    rows = dict.fromkeys(row for column in columns.values() for row in column)
    return table([corner, *columns], [[row, *(column.get(row, "") for column in columns.values())] for row in rows])


def _limit(trial: Trial) -> str:
    return f"{trial.limit_s:g} s" if trial.limit_s else ""


def _by_trial(recoveries: Recoveries) -> dict[Trial, list[float]]:
    struck = list(recoveries)
    waits = {
        trial: [seconds for fault, seconds in struck if (fault.kind, *fault.victims) == key]
        for key, trial in (TRIALS | LINK_TRIALS).items()
    }
    return {trial: found for trial, found in waits.items() if found}
