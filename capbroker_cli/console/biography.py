"""One commitment for the console: its phases in time, what the network applied, and its history."""

from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import Any

from broker.service import Broker
from capbroker_cli.console.explanation import explain
from capbroker_cli.console.listing import read_commitment, summary
from capbroker_cli.console.situation import is_loss, is_queued, is_waiting, promises, was_admitted
from capbroker_cli.output.wording import describe
from capbroker_schemas import subjects
from capbroker_schemas.commands import HistoryQuery
from capbroker_schemas.commitment import Commitment, Event, HistoryPage, State

# Each event repeats the trajectory, and the page asks every second. So of a long history, only the end is read.
_MAX_EVENTS, _MAX_BYTES, _MIN_EVENTS = 200, 2**20, 8
_TERMS = {"elastic", "start_within_s", "recovery_timeout_s", "preempt", "heartbeat_s"}


async def biography(broker: Broker, commitment_id: str) -> dict[str, Any]:
    agent, _, key = commitment_id.partition(".")
    commitment = await read_commitment(broker, subjects.commitment_id(agent, key))
    shown = max(_MIN_EVENTS, min(_MAX_EVENTS, _MAX_BYTES // len(commitment.encode())))
    omitted = max(0, commitment.revision - shown)
    events = await _history(broker, commitment, omitted)
    trajectory = commitment.trajectory
    ended_at = next((_at(each) for each in events if each.commitment and each.commitment.state.ended), None)
    is_admitted = was_admitted(events)
    return summary(commitment) | {
        "priority": trajectory.priority,
        "recovery": trajectory.recovery,
        "terms": trajectory.model_dump(include=_TERMS),
        "trace_id": commitment.trace_id,
        "valid_until": commitment.valid_until.timestamp()
        if is_admitted and _is_bound_by_validity(commitment)
        else None,
        "ended_at": ended_at,
        "is_admitted": is_admitted,
        "explanation": explain(events),
        "phases": _phases(commitment, events, ended_at, is_admitted),
        "applied": _applied(events),
        "omitted": omitted,
        "events": [_event(each) for each in events],
    }


def _is_bound_by_validity(commitment: Commitment) -> bool:
    has_heartbeat = commitment.phase and commitment.trajectory.heartbeat_s
    return not (has_heartbeat or commitment.paused_until or is_queued(commitment) or is_waiting(commitment))


async def _history(broker: Broker, commitment: Commitment, after: int | None) -> list[Event]:
    """Up to the commitment's own revision, so that the two agree."""
    events: list[Event] = []
    while after is not None and after < commitment.revision:
        query = HistoryQuery(after=after, limit=commitment.revision - after)
        page = HistoryPage.model_validate_json(await broker.queries.history(commitment.commitment_id, query))
        events, after = events + page.events, page.next
    return events


def _phases(
    commitment: Commitment, events: Sequence[Event], ended_at: float | None, is_admitted: bool
) -> list[dict[str, Any]]:
    """A phase that was entered has its true times. One that lies ahead has those of the schedule."""
    trajectory = commitment.trajectory
    seen = [(_at(each), each.commitment) for each in events if each.commitment]
    profiles = {slot.phase: slot.profile for _, each in seen for slot in each.schedule}
    entries = [(phase, next(group)[0]) for phase, group in groupby(seen, lambda each: each[1].phase) if phase]
    times = {phase: (start, end) for (phase, start), (_, end) in pairwise([*entries, ("", ended_at)])}
    slots = {slot.phase: (slot.start.timestamp(), slot.end.timestamp()) for slot in commitment.schedule}
    phases, promised = [], promises(commitment)
    for phase, (domain, device) in zip(trajectory.phases, trajectory.places(), strict=True):
        planned = slots.get(phase.name) if ended_at is None else None
        start, end = times.get(phase.name, planned or (None, None))
        phases.append(
            {
                "name": phase.name,
                "status": _status(phase.name, commitment),
                "domain": domain,
                "device": device.address,
                "declared": list(phase.modes),
                "profile": profiles.get(phase.name) if is_admitted else None,
                "promised": promised.get(phase.name) if is_admitted else None,
                "start": start,
                "end": planned[1] if planned else end,
            }
        )
    return phases


def _status(phase: str, commitment: Commitment) -> str:
    if phase == commitment.phase:
        return {State.RELEASED: "finished", State.ABORTED: "cut short"}.get(commitment.state, "current")
    if all(slot.phase != phase for slot in commitment.schedule):
        return "finished"
    return "never reached" if commitment.state.ended else "ahead"


def _applied(events: Sequence[Event]) -> list[dict[str, Any]]:
    """What the network has said to be in force, and when. The last has no end while it lasts."""

    def in_force(event: Event) -> str | None:
        return event.commitment.enforcement.profile if event.commitment else None

    changes = [(profile, _at(next(group))) for profile, group in groupby(events, in_force)]
    spans = pairwise([*changes, (None, None)])
    return [{"profile": profile, "start": start, "end": end} for (profile, start), (_, end) in spans if profile]


def _event(event: Event) -> dict[str, Any]:
    state = event.commitment and event.commitment.state
    return {"at": _at(event), "type": event.type, "state": state, "text": describe(event), "is_loss": is_loss(event)}


def _at(event: Event) -> float:
    return event.at.timestamp()
