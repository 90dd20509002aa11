"""Why a commitment did not get what it wanted, read from its history."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

from msgspec import Struct

from capbroker_schemas.commitment import Commitment, Event, EventType, State

_NOTES_SHOWN = 3


class Note(Struct):
    kind: Literal["downgraded", "upgraded", "waiting", "aborted"]
    at: float
    headline: str
    # In the words of the network, or of whoever ended it.
    causes: list[str]
    sequel: str = ""
    deadline: float | None = None


def explain(events: Sequence[Event]) -> list[Note]:
    """The last few notes, the newest first. They always reach back to the last downgrade."""
    notes = list(_notes(events))[::-1]
    last_downgrade = next((index for index, note in enumerate(notes) if note.kind == "downgraded"), 0)
    return notes[: max(_NOTES_SHOWN, last_downgrade + 1)]


def _notes(events: Sequence[Event]) -> Iterator[Note]:
    # The announcements that the plan has yet to answer.
    losses: list[Event] = []
    good_news: list[Event] = []
    planned: dict[str, str] = {}
    commitment = None
    for event in events:
        if (commitment := event.commitment) is None:
            continue
        if event.type is EventType.CAP_CHANGE and event.detail.kind == "restored":
            good_news = [event]
            losses = losses if _unusable(event) else []
        elif event.type is EventType.CAP_CHANGE and (_unusable(event) or event.detail.kind == "lost"):
            losses.append(event)
        elif event.type is EventType.RECOVER_ACK:
            yield from _changes(event, commitment, planned, losses, good_news)
            losses, good_news = [], []
        elif event.type in (EventType.COMMIT_FAIL, EventType.RECOVER_FAIL, EventType.TIMEOUT, EventType.ABORT):
            headline = "Not admitted" if event.type is EventType.COMMIT_FAIL else "Aborted"
            yield Note("aborted", event.at.timestamp(), headline, [commitment.reason or "", *_reasons(losses)])
        planned = _planned(commitment)
    if losses and commitment and not commitment.state.ended:
        yield _waiting(commitment, losses)


def _changes(
    event: Event, commitment: Commitment, before: dict[str, str], losses: list[Event], good_news: list[Event]
) -> Iterator[Note]:
    down: list[str] = []
    up: list[str] = []
    after = _planned(commitment)
    for phase in commitment.trajectory.phases:
        declared, old, new = list(phase.modes), before.get(phase.name), after.get(phase.name)
        if old != new and old in declared and new in declared:
            (down if declared.index(new) > declared.index(old) else up).append(f"{phase.name} from {old} to {new}")
    is_auto = commitment.trajectory.recovery == "auto"
    chooser = "The Broker chose the best that fit, as recovery is auto." if is_auto else "The agent chose this."
    asked = ["its agent asked for it"]
    at = event.at.timestamp()
    if up:
        yield Note("upgraded", at, f"Upgraded {', '.join(up)}", _reasons(good_news) or asked)
    if down:
        causes = _reasons(losses or (good_news if up else []))
        yield Note("downgraded", at, f"Downgraded {', '.join(down)}", causes or asked, chooser if causes else "")


def _waiting(commitment: Commitment, losses: list[Event]) -> Note:
    last, planned = losses[-1], _planned(commitment)
    unusable = {phase: usable for phase, usable in _unusable(last).items() if phase in planned}
    lost = ", ".join(f"{planned[phase]} for {phase}" for phase in unusable) or "its flow"
    options = "".join(f"{phase} can use {' or '.join(usable) or 'nothing'}. " for phase, usable in unusable.items())
    is_recovering = commitment.state is State.RECOVERING
    sequel = "It is aborted unless it recovers in time." if is_recovering else "It must recover once it starts."
    deadline = last.detail.deadline.timestamp() if is_recovering and last.detail.deadline else None
    return Note("waiting", losses[0].at.timestamp(), f"Lost {lost}", _reasons(losses), options + sequel, deadline)


def _unusable(change: Event) -> dict[str, list[str]]:
    """The options of each phase whose planned profile is not among them."""
    planned = _planned(change.commitment) if change.commitment else {}
    options = change.detail.options or {}
    return {phase: usable for phase, usable in options.items() if phase in planned and planned[phase] not in usable}


def _planned(commitment: Commitment) -> dict[str, str]:
    return {slot.phase: slot.profile for slot in commitment.schedule}


def _reasons(changes: Iterable[Event]) -> list[str]:
    details = (each.detail for each in changes)
    return list(
        dict.fromkeys(f"{each.domain}: {each.reason}" if each.domain else each.reason or "" for each in details)
    )
