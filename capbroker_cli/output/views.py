"""The Broker's answers as tables. Times are local."""

from collections.abc import Iterable
from datetime import datetime

from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from capbroker import Commitment, Envelope, Event, EventType, Preview, State, Support, SyncReport, Verdict
from capbroker_cli.output.terminal import plain
from capbroker_cli.output.wording import describe, enforcement, named, options, queue_window
from capbroker_schemas.capacity import AnnouncedChanges
from capbroker_schemas.commitment import CommitmentPage, HistoryPage

_COLOURS = {
    State.PENDING: "yellow",
    State.COMMITTED: "cyan",
    State.ACTIVE: "green",
    State.RECOVERING: "magenta",
    State.RELEASED: "blue",
    State.ABORTED: "red",
}


def verdict(answer: Verdict) -> RenderableType:
    if (commitment := answer.commitment) is None:
        return "ok"
    places = dict.fromkeys(f"{device.address} in domain {domain}" for domain, device in commitment.trajectory.places())
    facts = {
        "commitment": named(commitment.commitment_id),
        "duplicate": "yes, so nothing was changed" if answer.duplicate else None,
        "state": state(commitment),
        "reason": commitment.reason,
        "phase": commitment.phase,
        "network": enforcement(commitment),
        **({} if commitment.state.ended else _outlook(commitment)),
        "workflow": f"{commitment.workflow_id}, for {' and '.join(places)}",
        "valid until": _validity(commitment),
        "trace": commitment.trace_id,
    }
    rows = [(plain(name, "bold"), value) for name, value in facts.items() if value]
    summary = table(None, rows + [(plain("warning", "bold yellow"), each) for each in answer.warnings])
    if commitment.state.ended:
        return summary
    profile = "Asks for" if commitment.state is State.PENDING else "Profile"
    headers = ["Phase", profile, "Start", "End", *(["Domain"] if commitment.schedule[0].domain else [])]
    slots = (
        [slot.phase, slot.profile, local_time(slot.start), local_time(slot.end), slot.domain]
        for slot in commitment.schedule
    )
    return Group(summary, "", table(headers, (cells[: len(headers)] for cells in slots)))


def commitments(page: CommitmentPage) -> RenderableType:
    headers = ["Commitment", "Workflow", "State", "Phase", "Network"]
    rows = [
        [named(each.commitment_id), each.workflow_id, _standing(each), each.phase or "-", enforcement(each)]
        for each in page.commitments
    ]
    reasons = [each.reason if each.state is State.ABORTED else None for each in page.commitments]
    if any(reasons):
        headers.append("Why aborted")
        rows = [[*row, reason or "-"] for row, reason in zip(rows, reasons, strict=True)]
    return table(headers, rows) if rows else "No commitments."


def history(page: HistoryPage) -> RenderableType:
    rows = ((_clock(each.at), each.type, state(each.commitment), _detail(each)) for each in page.events)
    return table(["Time", "Event", "State", "Detail"], rows)


def event_line(event: Event) -> Text:
    commitment_id = named(event.commitment.commitment_id) if event.commitment else "-"
    start = plain(f"{_clock(event.at)}  {commitment_id}  {event.type:<12}  ")
    after = state(event.commitment)
    after.pad_right(12 - len(after))
    return Text.assemble(start, after, plain(_detail(event)))


def envelope(latest: Envelope) -> RenderableType:
    rows = [
        (
            local_time(segment.start),
            local_time(segment.end),
            ", ".join(f"{name}: {_room(support)}" for name, support in segment.profiles.items()) or "no profile",
        )
        for segment in latest.segments
    ]
    title = plain(
        f"Envelope {latest.envelope_id} of domain {latest.domain}, valid until {local_time(latest.valid_until)}"
    )
    return Group(title, "", table(["From", "To", "Further flows that fit"], rows))


def preview(answer: Preview) -> RenderableType:
    title = f"Commitments that this would affect: {answer.total or 'none'}. Nothing was changed."
    if not answer.affected:
        return title
    rows = (
        (named(each.commitment_id), each.phase, local_time(each.from_), each.profile or "nothing")
        for each in answer.affected
    )
    more = [f"and {answer.total - len(answer.affected)} more"] if answer.total > len(answer.affected) else []
    return Group(title, "", table(["Commitment", "Phase", "From", "Left with"], rows), *more)


def changes(answer: AnnouncedChanges) -> RenderableType:
    rows = [
        (
            each.id,
            " ".join(f"{name}={amount:.15g}" for name, amount in each.amounts.items()),
            local_time(each.start_at),
            local_time(each.end_at) if each.end_at else "until changed",
            each.source or "-",
        )
        for each in answer.changes
    ]
    return table(["ID", "Capacity", "From", "To", "Source"], rows) if rows else "No announced changes."


def sync(report: SyncReport) -> RenderableType:
    parts: list[RenderableType] = [f"Commitments checked: {report.checked}. Out of step: {report.drift}."]
    if report.unreachable:
        parts.append(plain(f"Not compared, as no Network Agent answered: {', '.join(report.unreachable)}", "yellow"))
    if report.findings:
        rows = ((named(each.commitment_id), each.domain, each.kind, each.action) for each in report.findings)
        parts += ["", table(["Commitment", "Domain", "Finding", "Action"], rows)]
    return Group(*parts)


def state(commitment: Commitment | None) -> Text:
    return plain(commitment.state, _COLOURS[commitment.state]) if commitment else plain("-")


def table(headers: list[str] | None, rows: Iterable[Iterable[object]]) -> Table:
    columns = (Column(header, overflow="fold") for header in headers or ())
    result = Table(*columns, box=None, pad_edge=False, show_header=headers is not None)
    for row in rows:
        result.add_row(*(cell if isinstance(cell, Text) else plain(cell) for cell in row))
    return result


def _outlook(commitment: Commitment) -> dict[str, str | None]:
    """What whoever looks after a live commitment may have to act on."""
    risk, paused_until, degraded_since = commitment.at_risk, commitment.paused_until, commitment.degraded_since
    return {
        "queued": f"waits for room, {queue_window(commitment.trajectory)}" if _is_queued(commitment) else None,
        "paused": f"ends at {local_time(paused_until)} unless it is resumed" if paused_until else None,
        "degraded": f"since {local_time(degraded_since)}" if degraded_since else None,
        "at risk": f"{risk.phase}, from {local_time(risk.from_)}: {risk.reason}" if risk else None,
        "options": options(commitment.options or {}),
        "deadline": f"must recover by {local_time(commitment.deadline)}" if commitment.deadline else None,
    }


def _validity(commitment: Commitment) -> str | None:
    """`valid_until` does not bind one that is pending, paused or kept alive by heartbeats."""
    if commitment.state.ended or commitment.paused_until or commitment.state is State.PENDING:
        return None
    if commitment.phase and (heartbeat_s := commitment.trajectory.heartbeat_s):
        return f"it goes unheard for {heartbeat_s:.10g} s"
    return local_time(commitment.valid_until)


def _is_queued(commitment: Commitment) -> bool:
    return commitment.state is State.PENDING and bool(commitment.trajectory.start_within_s)


def _standing(commitment: Commitment) -> Text:
    notes = {"queued": _is_queued(commitment), "paused": commitment.paused_until, "at risk": commitment.at_risk}
    held = [] if commitment.state.ended else [plain(note) for note, holds in notes.items() if holds]
    return Text(", ").join([state(commitment), *held])


def _detail(event: Event) -> str:
    """Each line stands alone, since a watcher may have missed those before."""
    commitment, parts = event.commitment, [describe(event)]
    if commitment and not commitment.state.ended and event.type is not EventType.REJECTED:
        if commitment.at_risk:
            parts.append(f"{commitment.at_risk.phase} is at risk from {local_time(commitment.at_risk.from_)}")
        if commitment.deadline:
            parts.append(f"must recover by {local_time(commitment.deadline)}")
        if commitment.paused_until:
            parts.append(f"paused until {local_time(commitment.paused_until)} at most")
    return "; ".join(parts)


def _room(support: Support) -> str:
    return f"{support.available}" + (f" ({support.confidence:.0%} sure)" if support.confidence < 1 else "")


def local_time(moment: datetime) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}"


def _clock(moment: datetime) -> str:
    return f"{moment.astimezone():%H:%M:%S.%f}"[:-3]
