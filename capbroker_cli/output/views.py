"""The Broker's answers as tables. Times are local."""

from collections.abc import Iterable
from datetime import datetime

from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from capbroker import Commitment, Envelope, Event, State, Support, SyncReport, Verdict
from capbroker_cli.output.terminal import plain
from capbroker_cli.output.wording import describe, enforcement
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
        "commitment": commitment.commitment_id,
        "duplicate": "yes, so nothing was changed" if answer.duplicate else None,
        "state": state(commitment),
        "reason": commitment.reason,
        "phase": commitment.phase,
        "network": enforcement(commitment),
        "workflow": f"{commitment.workflow_id}, for {' and '.join(places)}",
        "valid until": None if commitment.state.ended else _time(commitment.valid_until),
        "trace": commitment.trace_id,
    }
    summary = table(None, ((plain(name, "bold"), value) for name, value in facts.items() if value))
    if commitment.state.ended:
        return summary
    headers = ["Phase", "Profile", "Start", "End", *(["Domain"] if commitment.schedule[0].domain else [])]
    slots = (
        [slot.phase, slot.profile, _time(slot.start), _time(slot.end), slot.domain] for slot in commitment.schedule
    )
    return Group(summary, "", table(headers, (cells[: len(headers)] for cells in slots)))


def commitments(page: CommitmentPage) -> RenderableType:
    rows = [
        (each.commitment_id, each.workflow_id, state(each), each.phase or "-", enforcement(each))
        for each in page.commitments
    ]
    return table(["Commitment", "Workflow", "State", "Phase", "Network"], rows) if rows else "No commitments."


def history(page: HistoryPage) -> RenderableType:
    rows = ((_clock(each.at), each.type, state(each.commitment), describe(each)) for each in page.events)
    return table(["Time", "Event", "State", "Detail"], rows)


def event_line(event: Event) -> Text:
    commitment_id = event.commitment.commitment_id if event.commitment else "-"
    start = plain(f"{_clock(event.at)}  {commitment_id}  {event.type:<12}  ")
    after = state(event.commitment)
    after.pad_right(12 - len(after))
    return Text.assemble(start, after, plain(describe(event)))


def envelope(latest: Envelope) -> RenderableType:
    rows = [
        (
            _time(segment.start),
            _time(segment.end),
            ", ".join(f"{name}: {_room(support)}" for name, support in segment.profiles.items()) or "no profile",
        )
        for segment in latest.segments
    ]
    title = plain(f"Envelope {latest.envelope_id} of domain {latest.domain}, valid until {_time(latest.valid_until)}")
    return Group(title, "", table(["From", "To", "Further flows that fit"], rows))


def sync(report: SyncReport) -> RenderableType:
    parts: list[RenderableType] = [f"Commitments checked: {report.checked}. Out of step: {report.drift}."]
    if report.unreachable:
        parts.append(plain(f"Not compared, as no Network Agent answered: {', '.join(report.unreachable)}", "yellow"))
    if report.findings:
        rows = ((each.commitment_id, each.domain, each.kind, each.action) for each in report.findings)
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


def _room(support: Support) -> str:
    return f"{support.available}" + (f" ({support.confidence:.0%} sure)" if support.confidence < 1 else "")


def _time(moment: datetime) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}"


def _clock(moment: datetime) -> str:
    return f"{moment.astimezone():%H:%M:%S.%f}"[:-3]
