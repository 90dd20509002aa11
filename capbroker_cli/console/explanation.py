"""Why a commitment did not get what it wanted, read from its history."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import takewhile
from typing import Literal

from msgspec import Struct

from capbroker_cli.console.situation import is_loss, is_queued, is_waiting, keeps_its_promise, risk_ahead, was_admitted
from capbroker_schemas.commitment import Commitment, Event, EventType

_NOTES_SHOWN = 3


class Note(Struct):
    kind: Literal["downgraded", "upgraded", "loan", "waited", "waiting", "at risk", "queued", "paused", "aborted"]
    at: float
    headline: str
    # In the words of the network, or of whoever ended it.
    causes: list[str]
    sequel: str = ""
    deadline: float | None = None
    # When trouble that lies ahead begins.
    begins: float | None = None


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
    waited_for: list[Event] = []
    commitment = None
    for event in events:
        if (commitment := event.commitment) is None:
            continue
        if is_waiting(commitment) and is_loss(event):
            waited_for.append(event)
        if event.type is EventType.CAP_CHANGE and event.detail.kind == "restored":
            good_news = [event]
            losses = losses if _unusable(event) else []
        elif event.type is EventType.CAP_CHANGE and (_unusable(event) or event.detail.kind == "lost"):
            losses.append(event)
        elif event.type is EventType.RECOVER_ACK:
            if waited_for:
                yield Note("waited", event.at.timestamp(), "Went on after a wait for room", _reasons(waited_for))
            yield from _changes(event, commitment, planned, losses, good_news)
            losses, good_news, waited_for = [], [], []
        elif event.type is EventType.AMEND:
            losses = []
        elif event.type in (EventType.COMMIT_FAIL, EventType.RECOVER_FAIL, EventType.TIMEOUT, EventType.ABORT):
            headline = "Aborted" if was_admitted(events) else "Not admitted"
            yield Note("aborted", event.at.timestamp(), headline, [commitment.reason or "", *_reasons(losses)])
        planned = _planned(commitment)
    if commitment and not commitment.state.ended:
        yield from _present(commitment, events, losses)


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
    if commitment.trajectory.elastic:
        if up:
            yield Note("loan", at, f"Was lent more: {', '.join(up)}", _reasons(good_news))
        if down:
            sequel = "It is elastic, so only its last fallback was promised."
            yield Note("loan", at, f"Handed a loan back: {', '.join(down)}", _reasons(losses), sequel)
        return
    if up:
        yield Note("upgraded", at, f"Upgraded {', '.join(up)}", _reasons(good_news) or asked)
    if down:
        causes = _reasons(losses or (good_news if up else []))
        yield Note("downgraded", at, f"Downgraded {', '.join(down)}", causes or asked, chooser if causes else "")


def _present(commitment: Commitment, events: Sequence[Event], losses: list[Event]) -> Iterator[Note]:
    trajectory, deadline = commitment.trajectory, commitment.deadline.timestamp() if commitment.deadline else None
    options = "".join(
        f"{phase} can use {' or '.join(usable) or 'nothing'}. " for phase, usable in (commitment.options or {}).items()
    )
    must_recover = options + ("It is aborted unless it recovers in time." if deadline else "")
    if is_queued(commitment):
        at = events[0].at.timestamp()
        closes = (trajectory.start_at.timestamp() if trajectory.start_at else at) + (trajectory.start_within_s or 0)
        causes = _reasons(each for each in events if each.type is EventType.ENFORCEMENT and each.detail.reason)
        sequel = "It holds no capacity, and is aborted unless its turn comes in time."
        yield Note("queued", at, "Waits in the queue", causes, sequel, closes)
    if commitment.paused_until:
        at = _since(events, lambda each: bool(each.paused_until))
        sequel = "Its clock stands still. It is aborted unless it is resumed in time."
        yield Note("paused", at, "Paused", [], sequel, commitment.paused_until.timestamp())
    if risk := risk_ahead(commitment):
        at = _since(events, lambda each: each.at_risk is not None and each.at_risk.phase == risk.phase)
        sequel = must_recover if deadline else "Nothing ends before the trouble arrives."
        causes = list(dict.fromkeys([*_reasons(each for each in losses if is_loss(each)), risk.reason]))
        yield Note(
            "at risk",
            at,
            f"At risk: {risk.phase}",
            causes,
            sequel,
            deadline,
            risk.from_.timestamp(),
        )
    if commitment.degraded_since and not keeps_its_promise(commitment, commitment.options):
        lost = f"{_planned(commitment)[commitment.phase or '']} for {commitment.phase}"
        headline = f"Lost {lost}, and waits for room" if is_waiting(commitment) else f"Lost {lost}"
        yield Note("waiting", commitment.degraded_since.timestamp(), headline, _reasons(losses), must_recover, deadline)


def _since(events: Sequence[Event], holds: Callable[[Commitment], bool]) -> float:
    """When it last came to hold."""
    run = takewhile(lambda each: each.commitment and holds(each.commitment), reversed(events))
    return list(run)[-1].at.timestamp()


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
