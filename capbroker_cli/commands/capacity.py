"""`capbroker capacity`: announce a change, try one out, list them, or take one back."""

from functools import partial
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from capbroker import Client, Verdict
from capbroker.nats.context import DEFAULT_URL
from capbroker_cli.commands.asking import from_arguments, pairs, print_answer
from capbroker_cli.commands.options import AsJson, Domain, NatsUrl
from capbroker_cli.output import views
from capbroker_cli.output.outcome import reporting
from capbroker_schemas.capacity import AnnouncedChanges, CapacityChange


def capacity(
    amounts: Annotated[list[str] | None, Argument(metavar="RESOURCE=AMOUNT", help="Such as uplink_mbps=12.")] = None,
    domain: Domain = "default",
    start_at: Annotated[str | None, Option(metavar="TIME", help="RFC 3339. Without it, now.")] = None,
    duration: Annotated[float | None, Option(metavar="SECONDS", help="Without it, until changed.")] = None,
    source: Annotated[str | None, Option(metavar="NAME", help="Who says so. Across sources the lowest holds.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Show who would be affected, and change nothing.")] = False,
    list_: Annotated[bool, Option("--list", help="Show the changes that hold now or lie ahead.")] = False,
    withdraw: Annotated[str | None, Option(metavar="ID", help="Take back a change that --list shows.")] = None,
    nats: NatsUrl = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Tell the adapter that a domain's capacity changes, or list or withdraw such changes."""
    terms = {"start_at": start_at, "duration_s": duration, "source": source}
    if [bool(amounts), list_, withdraw is not None].count(True) != 1:
        raise BadParameter("give one of RESOURCE=AMOUNT (such as uplink_mbps=12), --list and --withdraw ID")
    if not amounts and (dry_run or any(each is not None for each in terms.values())):
        raise BadParameter("--start-at, --duration, --source and --dry-run go only with RESOURCE=AMOUNT")

    if list_:
        print_answer(nats, as_json, partial(_list, domain), views.changes)
    elif withdraw is not None:
        print_answer(nats, as_json, partial(_withdraw, domain, withdraw), views.verdict)
    else:
        with reporting(as_json):
            numbers = {name: _number(amount) for name, amount in pairs(amounts or [], "uplink_mbps=12").items()}
            change = from_arguments(CapacityChange, terms | numbers)
        given = {"amounts": change.amounts, "domain": domain} | {name: getattr(change, name) for name in terms}
        if dry_run:
            print_answer(nats, as_json, lambda client: client.preview_capacity(**given), views.preview)
        else:
            print_answer(nats, as_json, partial(_announce, given), views.verdict)


async def _announce(given: dict[str, Any], client: Client) -> Verdict:
    await client.set_capacity(**given)
    return Verdict(ok=True)


async def _list(domain: str, client: Client) -> AnnouncedChanges:
    return AnnouncedChanges(changes=await client.capacity_changes(domain=domain))


async def _withdraw(domain: str, change_id: str, client: Client) -> Verdict:
    await client.withdraw_capacity_change(change_id, domain=domain)
    return Verdict(ok=True)


def _number(text: str) -> float | str:
    """What is no number stays text, for the model to refuse."""
    try:
        return float(text)
    except ValueError:
        return text
