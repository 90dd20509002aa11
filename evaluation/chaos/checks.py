"""The promises, each as a function that names every breach of it in the evidence."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from capbroker_schemas.commitment import Commitment, Verdict
from evaluation.chaos.crews import Beat
from evaluation.chaos.load import Command, Drop, Read
from evaluation.chaos.readiness import Look
from evaluation.chaos.schedule import Kind
from evaluation.experiments import checker
from evaluation.experiments.checker import Json


class Strike(NamedTuple):
    """When a fault began, and when it was got over."""

    began: float
    ended: float
    kind: Kind
    victims: tuple[str, ...]

    def meets(self, since: float, until: float) -> bool:
        return self.began < until and self.ended > since


class NetworkCall(NamedTuple):
    """It took a flow from one profile to another. `in_force` counts the flows on each profile afterwards."""

    began: float
    ended: float
    commitment_id: str
    before: str | None
    profile: str | None
    in_force: dict[str, int]


@dataclass
class Evidence:
    # What the robots were told.
    verdicts: list[tuple[Command, Verdict]]
    posted: list[Command]
    # The Broker's store and the adapter's listing, at the end.
    states: dict[str, str]
    histories: dict[str, list[Json]]
    reservations: dict[str, Json]
    # All that the streams ever stored, in order, also before a wipe.
    events: list[Json]
    policies: list[Json]
    # The IDs of the commands in each life of the log. All but the last ended in a wipe.
    logs: list[list[str]]
    # The heartbeats that each robot sent.
    beats: dict[str, list[Beat]] = field(default_factory=dict)
    faults: list[Strike] = field(default_factory=list)
    # A promotion may have lost the Request-Ids of these commands, and their verdicts unless an event had told of them.
    forgotten: set[Command] = field(default_factory=set)
    # When each envelope was published, and when its lifetime was over.
    envelopes: list[tuple[float, float]] = field(default_factory=list)
    # In the order of their ends.
    calls: list[NetworkCall] = field(default_factory=list)
    drops: list[Drop] = field(default_factory=list)
    reads: list[Read] = field(default_factory=list)
    looks: list[Look] = field(default_factory=list)


def lost_verdicts(evidence: Evidence) -> Iterator[str]:
    first: dict[Command, Verdict] = {}
    for command, verdict in evidence.verdicts:
        if verdict.error and verdict.error.retryable:
            yield f"{command} got no verdict: {verdict.error.message}"
            continue
        shown, earlier = verdict.commitment, first.setdefault(command, verdict)
        if (earlier.ok, earlier.commitment) != (verdict.ok, shown) and command not in evidence.forgotten:
            yield f"{command} got another verdict when it was repeated"
        if shown and not (command in evidence.forgotten and not _was_announced(evidence, shown)):
            stored = _stored(evidence, shown.commitment_id, shown.revision)
            if not stored or Commitment.model_validate(stored["commitment"]) != shown:
                yield f"{command} was shown a revision {shown.revision} that is not in the history"


def lost_commands(evidence: Evidence) -> Iterator[str]:
    for command in sorted(_unanswered(evidence) - destroyed(evidence)):
        yield f"{command} was acknowledged, and neither applied nor rejected"


def destroyed(evidence: Evidence) -> set[Command]:
    """A log is read in order, so a wipe excuses only the commands behind the last one that had an outcome."""
    unanswered = _unanswered(evidence)
    # A submission proves nothing here, since its twin on the other door may have made the commitment.
    posted = {each.request_id: each for each in evidence.posted if each in unanswered or each.verb != "submit"}
    last_life = {request_id: life for life, log in enumerate(evidence.logs) for request_id in log}
    excused = set()
    for life, log in enumerate(evidence.logs[:-1]):
        for command in (posted[each] for each in reversed(log) if each in posted and last_life[each] == life):
            if command not in unanswered:
                break
            excused.add(command)
    return excused


def doubles(evidence: Evidence) -> Iterator[str]:
    created = Counter(
        command.commitment_id
        for command, verdict in evidence.verdicts
        if command.verb == "submit" and verdict.ok and not verdict.duplicate and command not in evidence.forgotten
    )
    yield from (f"{each} was admitted as new {times} times" for each, times in created.items() if times > 1)
    for commitment_id, history in evidence.histories.items():
        types = Counter(event["type"] for event in history)
        # A robot asks for each of these once.
        for verb in ("submit", "amend", "start", "pause", "resume", "phase", "done", "abort"):
            if types[verb] > 1:
                yield f"{commitment_id} has {types[verb]} events of type {verb}"


def leaks(evidence: Evidence) -> Iterator[str]:
    last = {each: history[-1]["commitment"] for each, history in evidence.histories.items()}
    return disagreements(last, evidence.reservations)


def disagreements(commitments: dict[str, Json], reservations: dict[str, Json]) -> Iterator[str]:
    live = {each: found for each, found in commitments.items() if found["state"] not in ("released", "aborted")}
    for each in reservations.keys() - live.keys():
        yield f"the adapter holds {each}, which is not live"
    for each, commitment in live.items():
        state, profile = commitment["state"], commitment["schedule"][0]["profile"]
        wanted = {"committed": ("reserved", None), "active": ("applied", profile)}.get(state)
        held = (reservations[each]["status"], reservations[each]["profile"]) if each in reservations else None
        if wanted is None or held != wanted:
            yield f"{each} is {state} on {profile}, and the adapter holds {held}"


def disorder(evidence: Evidence) -> Iterator[str]:
    """An event may come again, but none may overtake another, differ from the history, or never come."""
    announced: dict[str, int] = defaultdict(int)
    for event in _changes(evidence):
        commitment_id, revision = event["commitment"]["commitment_id"], event["commitment"]["revision"]
        if revision > announced[commitment_id] + 1:
            yield f"revision {revision} of {commitment_id} came after {announced[commitment_id]}"
        if event != _stored(evidence, commitment_id, revision):
            yield f"revision {revision} of {commitment_id} was announced, and is not in the history"
        announced[commitment_id] = max(announced[commitment_id], revision)
    for commitment_id, history in evidence.histories.items():
        if announced[commitment_id] < len(history):
            yield f"revision {len(history)} of {commitment_id} was never announced"


def lifecycle_failures(evidence: Evidence) -> Iterator[str]:
    """The paper's failure classes, less `stale`, which `stale_decisions` judges by the true time."""
    history = [event for each in evidence.histories.values() for event in each]
    once = {(each["commitment"]["commitment_id"], each["commitment"]["revision"]): each for each in _changes(evidence)}
    found = checker.check(checker.Evidence(evidence.states, history, list(once.values()), evidence.policies, []))
    yield from (f"{name}: {times}" for name, times in found._asdict().items() if times and name != "stale")


def idleness(evidence: Evidence) -> Iterator[str]:
    """A run in which nothing happened would pass every other check."""
    yield from (f"there were no {name}" for name, amount in work(evidence).items() if not amount)


def work(evidence: Evidence) -> dict[str, int]:
    types = Counter(event["type"] for history in evidence.histories.values() for event in history)
    return {
        "commitments": len(evidence.histories),
        "verdicts": len(evidence.verdicts),
        "resubmissions": sum(command.verb == "submit" and verdict.duplicate for command, verdict in evidence.verdicts),
        "commands on qos.cmd": len(set(evidence.posted)),
        "events": len(evidence.events),
        "automatic adaptations": types["adapt"],
        "reservations left running": len(evidence.reservations),
    }


CHECKS: dict[str, Callable[[Evidence], Iterator[str]]] = {
    "No verdict is lost": lost_verdicts,
    "No acknowledged command is lost": lost_commands,
    "Nothing is doubled": doubles,
    "No reservation is leaked or missing": leaks,
    "Events are complete and in order": disorder,
    "Every history is legal": lifecycle_failures,
    "Every kind of work was done": idleness,
}


def _changes(evidence: Evidence) -> Iterator[Json]:
    return (event for event in evidence.events if event["type"] != "rejected")


def _stored(evidence: Evidence, commitment_id: str, revision: int) -> Json | None:
    history = evidence.histories.get(commitment_id, [])
    return history[revision - 1] if revision <= len(history) else None


def _was_announced(evidence: Evidence, shown: Commitment) -> bool:
    told = (each["commitment"] for each in _changes(evidence))
    return any(it["commitment_id"] == shown.commitment_id and Commitment.model_validate(it) == shown for it in told)


def _unanswered(evidence: Evidence) -> set[Command]:
    rejected = {event["detail"].get("request_id") for event in evidence.events if event["type"] == "rejected"}
    return {
        command
        for command in evidence.posted
        if command.request_id not in rejected
        and all(event["type"] != command.verb for event in evidence.histories.get(command.commitment_id, []))
    }
