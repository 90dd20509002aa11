"""Events and refusals, in words for people."""

from collections.abc import Iterable, Mapping
from ipaddress import ip_address

from capbroker import Commitment, Detail, Enforcement, Error, Event, EventType, Trajectory
from vda5050_bridge.names import original


def describe(event: Event) -> str:
    commitment, detail = event.commitment, event.detail
    if commitment is None or event.type is EventType.REJECTED:
        error = detail.error
        return f"{detail.verb or 'a command'} was refused" + (f": {refusal(error)}" if error else "")
    match event.type:
        case EventType.SUBMIT:
            return f"asks for {_plan(commitment)}"
        case EventType.COMMIT_ACK:
            return "admitted, with every phase booked"
        case EventType.START | EventType.PHASE:
            return f"enters {_plan(commitment, phases=1)}"
        case EventType.ENFORCEMENT:
            return detail.reason or f"network: {_answer(commitment, detail)}"
        case EventType.CAP_CHANGE:
            return _change(detail)
        case EventType.ADAPT:
            return f"proposes {_choices((detail.choices or {}).items())}"
        case EventType.RECOVER_ACK:
            return f"goes on with {_plan(commitment, phases=1)}"
        case EventType.AMEND:
            return f"is now booked for {_plan(commitment)}"
        case EventType.PAUSE:
            return "its clock stands still"
        case EventType.RESUME:
            return "its clock runs again"
        case EventType.DONE:
            return "the workflow is complete"
    return detail.reason or commitment.reason or ""


def refusal(error: Error) -> str:
    parts = [f"{error.code}: {error.message}"]
    if error.options:
        parts.append(f"What fits: {options(error.options)}")
    if error.earliest_start:  # In full, so that it can be given as a start.
        parts.append(f"As declared, it fits from {error.earliest_start.astimezone().isoformat()}")
    return ". ".join(parts)


def named(commitment_id: str) -> str:
    """With the vehicle and the order as a VDA 5050 fleet knows them."""
    known_as = original(commitment_id)
    return f"{commitment_id} ({known_as})" if known_as else commitment_id


def as_address(text: str) -> str | None:
    """An IP address in the spelling that a commitment has, or None for any other text."""
    try:
        return str(ip_address(text))
    except ValueError:
        return None


def options(by_phase: Mapping[str, list[str]]) -> str:
    return "; ".join(f"{phase} can use {' or '.join(usable) or 'nothing'}" for phase, usable in by_phase.items())


def queue_window(trajectory: Trajectory) -> str:
    return (
        f"for up to {trajectory.start_within_s:.10g} s from its {'start_at' if trajectory.start_at else 'submission'}"
    )


def enforcement(commitment: Commitment) -> str:
    return _enforcement(commitment.enforcement, commitment.schedule[0].domain)


def _enforcement(answered: Enforcement, domain: str | None) -> str:
    where = _in(domain)
    if answered.status == "applied":
        return f"{answered.profile} applied{where}" + ("" if answered.confirmed else ", unconfirmed")
    return answered.status + where + (f" (last on {answered.profile})" if answered.profile else "")


def _plan(commitment: Commitment, phases: int | None = None) -> str:
    slots = commitment.schedule[:phases]
    return _choices((slot.phase, slot.profile + _in(slot.domain)) for slot in slots)


def _answer(commitment: Commitment, detail: Detail) -> str:
    if detail.enforcement:
        return _enforcement(detail.enforcement, detail.domain)
    return enforcement(commitment)


def _in(domain: str | None) -> str:
    """Domains are named only in the messages of a commitment that crosses them."""
    return f" in {domain}" if domain else ""


def _choices(choices: Iterable[tuple[str, str]]) -> str:
    return ", ".join(f"{phase} on {profile}" for phase, profile in choices)


def _change(detail: Detail) -> str:
    return f"{detail.kind}{_in(detail.domain)}: {detail.reason}" + (
        f"; {options(detail.options)}" if detail.options else ""
    )
