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
    done = sum((Counter(work(each.evidence)) for each in outcomes.values() if each.evidence), Counter[str]())
    load = f"{done['commitments']:,} commitments, {done['verdicts']:,} verdicts and {done['events']:,} events"
    rows = []
    for promise in dict.fromkeys(promise for each in outcomes.values() for promise in each.breaches):
        failed = [
            f"{name} ({len(found):,})" for name, each in outcomes.items() if (found := each.breaches.get(promise))
        ]
        rows.append([promise, f"FAILED in {', '.join(failed)}" if failed else "holds"])
    return table([f"Over {load}", "Result"], rows)


def loads(outcomes: Mapping[str, Outcome]) -> str:
    columns = {name: _counts(each.evidence) for name, each in outcomes.items() if each.evidence}
    rows = dict.fromkeys(row for column in columns.values() for row in column)
    return table(["Count", *columns], [[row, *(column[row] for column in columns.values())] for row in rows])


def _counts(evidence: Evidence) -> dict[str, str]:
    extra = {"capacity drops": len(evidence.drops), "commands that a wipe destroyed unread": len(destroyed(evidence))}
    return {name: f"{n:,}" for name, n in (work(evidence) | uses(evidence) | extra | occasions(evidence)).items()}


def _limit(trial: Trial) -> str:
    return f"{trial.limit_s:g} s" if trial.limit_s else ""


def _by_trial(recoveries: Recoveries) -> dict[Trial, list[float]]:
    struck = list(recoveries)
    waits = {
        trial: [seconds for fault, seconds in struck if (fault.kind, *fault.victims) == key]
        for key, trial in (TRIALS | LINK_TRIALS).items()
    }
    return {trial: found for trial, found in waits.items() if found}
