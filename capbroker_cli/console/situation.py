"""What is true of a live commitment now, beyond its state."""

from collections.abc import Iterable

from capbroker_schemas.commitment import AtRisk, Commitment, Event, EventType, State


def conditions(commitment: Commitment) -> list[str]:
    holding = {
        "queued": is_queued(commitment),
        "paused": commitment.paused_until,
        "waiting for room": is_waiting(commitment),
        "at risk": risk_ahead(commitment),
    }
    return [name for name, holds in holding.items() if holds and not commitment.state.ended]


def is_queued(commitment: Commitment) -> bool:
    return commitment.state is State.PENDING and bool(commitment.trajectory.start_within_s)


def was_admitted(events: Iterable[Event]) -> bool:
    """Until then a schedule is only what was asked for."""
    seen = (each.commitment for each in events if each.commitment)
    return any(each.phase or each.state not in (State.PENDING, State.ABORTED) for each in seen)


def is_waiting(commitment: Commitment) -> bool:
    """Whether its current phase can have none of its profiles."""
    return bool(commitment.degraded_since) and (commitment.options or {}).get(commitment.phase or "") == []


def risk_ahead(commitment: Commitment) -> AtRisk | None:
    """Once trouble has arrived, `at_risk` only repeats it."""
    return None if commitment.degraded_since else commitment.at_risk


def promises(commitment: Commitment) -> dict[str, str]:
    """For an elastic commitment, the profile that each phase is promised. Any better one is a loan."""
    trajectory = commitment.trajectory
    return {phase.name: list(phase.modes)[-1] for phase in trajectory.phases} if trajectory.elastic else {}


def keeps_its_promise(commitment: Commitment, options: dict[str, list[str]] | None) -> bool:
    """Whether these options cost it no more than a loan."""
    promised = promises(commitment)
    return bool(promised and options) and all(
        promised.get(phase) in usable for phase, usable in (options or {}).items()
    )


def is_loss(event: Event) -> bool:
    is_bad_news = event.type is EventType.CAP_CHANGE and event.detail.kind != "restored"
    return is_bad_news and not (event.commitment and keeps_its_promise(event.commitment, event.detail.options))
