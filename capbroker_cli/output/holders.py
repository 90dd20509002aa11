"""Who holds a domain's capacity, as tables."""

from rich.console import Group, RenderableType

from capbroker_cli.output.terminal import plain
from capbroker_cli.output.views import local_time, table
from capbroker_cli.output.wording import named
from capbroker_schemas.holders import DomainSummary, Holder, HolderPage, HoldStatus

_COLOURS = {
    HoldStatus.PROMISED: "green",
    HoldStatus.LENT: "cyan",
    HoldStatus.AT_RISK: "yellow",
    HoldStatus.WAITING: "red",
}


def holders_view(domain: str, page: HolderPage) -> RenderableType:
    parts: list[RenderableType] = [plain(f"Domain {domain} at {local_time(page.at)}", "bold"), ""]
    if page.summary:
        parts += [_loads(page.summary), ""]
    headers = ["Commitment", "Device", "Phase", "Status", "Profile", "Holds", "Until"]
    parts.append(table(headers, map(_row, page.holders)) if page.holders else "No holders.")
    if page.summary and page.summary.queued and page.at == page.now:
        parts += ["", _queue(page.summary)]
    return Group(*parts)


def _loads(summary: DomainSummary) -> RenderableType:
    rows = (
        [name, *(f"{amount:.10g}" for amount in (each.capacity, each.promised, each.lent, each.at_risk, each.waiting))]
        for name, each in summary.load.items()
    )
    return table(["Resource", "Capacity", "Promised", "Lent", "At risk", "Waiting"], rows)


def _row(holder: Holder) -> list[object]:
    profile = holder.profile or "nothing"
    if holder.profile != holder.promised:
        profile += f", promised {holder.promised}"
    return [
        named(holder.commitment_id),
        holder.device or "-",
        holder.phase,
        plain(holder.status.replace("_", " "), _COLOURS[holder.status]),
        profile,
        " ".join(f"{name}={amount:.10g}" for name, amount in holder.amounts.items()) or "-",
        local_time(holder.end),
    ]


def _queue(summary: DomainSummary) -> RenderableType:
    rows = (
        (named(each.commitment_id), each.priority, ", ".join(each.profiles), *map(local_time, (each.since, each.until)))
        for each in summary.queue
    )
    more = [f"and {summary.queued - len(summary.queue)} more"] if summary.queued > len(summary.queue) else []
    return Group(table(["In the queue", "Priority", "Asks for", "Since", "Gives up"], rows), *more)
