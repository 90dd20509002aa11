"""The promises about loans, the queue and heartbeats, and proof that each term and verb had an effect."""

from collections import Counter
from collections.abc import Callable, Iterator
from datetime import datetime
from itertools import pairwise
from math import inf
from typing import NamedTuple

from evaluation.chaos.cell import BAY, BAY_NEEDS
from evaluation.chaos.checks import Evidence
from evaluation.experiments.checker import Json

History = list[Json]

# Room is kept for the first in the queue only for a moment. If a fault outlasts that, the bay may fill once more.
_PASSES_PER_FAULT = BAY // BAY_NEEDS["bay-full"]


class _Visit(NamedTuple):
    """A job in the bay. A time that never came is infinite."""

    commitment_id: str
    need: int
    submitted: float
    queued: float
    admitted: float


def broken_promises(evidence: Evidence) -> Iterator[str]:
    """An elastic job is promised its last fallback, and any other its profile. The bay has room for all promises."""
    for commitment_id, history in _in_the_bay(evidence).items():
        is_elastic = _terms(history).get("elastic")
        for event in history:
            shown = event["commitment"]
            waits = shown.get("degraded_since") and not (is_elastic and shown["enforcement"]["profile"])
            if waits or event["type"] == "recover_fail" or event["detail"].get("kind") == "lost":
                yield f"{commitment_id} was without its promise at revision {shown['revision']}"
                break


def starvation(evidence: Evidence) -> Iterator[str]:
    """A rival is a later job that does not fit beside the first, and so delays it by going ahead."""
    visits = [_visit(commitment_id, history) for commitment_id, history in _in_the_bay(evidence).items()]
    for first in (each for each in visits if each.queued < inf):
        if first.admitted == inf:
            yield f"{first.commitment_id} waited in the queue, and was never admitted"
            continue
        first_since = max([first.queued, *(each.admitted for each in visits if each.submitted < first.submitted)])
        passes = sum(
            each.submitted > first_since and each.admitted < first.admitted and each.need + first.need > BAY
            for each in visits
        )
        faults = sum(each.meets(first_since, first.admitted) for each in evidence.faults)
        if passes > faults * _PASSES_PER_FAULT:
            yield f"{first.commitment_id} was first in the queue, and {passes} rivals passed it during {faults} faults"


def false_silences(evidence: Evidence) -> Iterator[str]:
    for commitment_id, beats in evidence.beats.items():
        history = evidence.histories.get(commitment_id)
        if history and _first(history, "start") < inf and (ended := _first(history, "timeout")) < inf:
            heartbeat_s = _terms(history)["heartbeat_s"]
            sent = sorted(each.sent_at for each in beats if ended - heartbeat_s < each.sent_at < ended)
            # On a busy machine the robot itself may stall.
            if max(after - before for before, after in pairwise([ended - heartbeat_s, *sent, ended])) < heartbeat_s / 2:
                yield f"{commitment_id} kept beating, and was ended: {history[-1]['commitment']['reason']}"


def unused(evidence: Evidence) -> Iterator[str]:
    yield from (f"there were no {name}" for name, amount in uses(evidence).items() if not amount)


def uses(evidence: Evidence) -> dict[str, int]:
    """Counts effects, since a term that was only sent proves nothing."""
    histories = evidence.histories.values()
    types = Counter(event["type"] for history in histories for event in history)

    def having(term: str, effect: Callable[[History], bool]) -> int:
        return sum(bool(_terms(history).get(term)) and effect(history) for history in histories)

    return {
        "elastic jobs that handed a loan back": having("elastic", _hands_back),
        "jobs admitted from the queue": having(
            "start_within_s", lambda it: _queued(it) < _first(it, "commit_ack") < inf
        ),
        "recoveries with a timeout of their own": having("recovery_timeout_s", _has_its_own_deadline),
        "preemptions": having("preempt", lambda it: _displaces(it, evidence)),
        "silent jobs that were ended": having(
            "heartbeat_s", lambda it: _first(it, "start") < _first(it, "timeout") < inf
        ),
        "heartbeats answered": sum(each.is_answered for beats in evidence.beats.values() for each in beats),
        "pauses": types["pause"],
        "resumptions": types["resume"],
        "amendments": types["amend"],
    }


TERM_CHECKS: dict[str, Callable[[Evidence], Iterator[str]]] = {
    "A loan never costs another its promise": broken_promises,
    "The first in the queue is not starved": starvation,
    "No outage ends a job that keeps beating": false_silences,
    "Every term and verb had an effect": unused,
}


def _hands_back(history: History) -> bool:
    in_force = [event["commitment"]["enforcement"]["profile"] for event in history]
    return any(after < before for before, after in pairwise(BAY_NEEDS[each] for each in in_force if each in BAY_NEEDS))


def _has_its_own_deadline(history: History) -> bool:
    timeout_s = _terms(history)["recovery_timeout_s"]
    return any(
        abs(_time(shown["deadline"]) - _time(shown["degraded_since"]) - timeout_s) < 1
        for shown in (event["commitment"] for event in history)
        if shown.get("deadline") and shown.get("degraded_since")
    )


def _displaces(history: History, evidence: Evidence) -> bool:
    """Whether another job on its profile was left without it while this one ran."""
    began, ended = _first(history, "start"), _time(history[-1]["at"])
    return any(
        event["commitment"].get("degraded_since") and began <= _time(event["at"]) <= ended
        for other in evidence.histories.values()
        if other is not history and _promised(other) == _promised(history)
        for event in other
    )


def _in_the_bay(evidence: Evidence) -> dict[str, History]:
    return {each: history for each, history in evidence.histories.items() if _promised(history) in BAY_NEEDS}


def _visit(commitment_id: str, history: History) -> _Visit:
    need = BAY_NEEDS[_promised(history)]
    return _Visit(commitment_id, need, _first(history, "submit"), _queued(history), _first(history, "commit_ack"))


def _terms(history: History) -> Json:
    terms: Json = history[0]["commitment"]["trajectory"]
    return terms


def _promised(history: History) -> str:
    terms = _terms(history)
    phase = terms["phases"][0]
    return str([phase, *phase.get("fallbacks", ())][-1 if terms.get("elastic") else 0]["profile"])


def _queued(history: History) -> float:
    return next((_time(each["at"]) for each in history if "in the queue of" in each["detail"].get("reason", "")), inf)


def _first(history: History, event_type: str) -> float:
    return next((_time(each["at"]) for each in history if each["type"] == event_type), inf)


def _time(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()
