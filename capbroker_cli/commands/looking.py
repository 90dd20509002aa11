"""The commands that look at many commitments, or at a domain."""

import re
import sys
from contextlib import suppress
from functools import partial
from typing import Annotated

from typer import Argument, BadParameter, Option

from capbroker import Client, Code, Commitment, Refusal, State, Trajectory
from capbroker.caller import refusal_of
from capbroker.nats.context import DEFAULT_URL
from capbroker.printable import printable
from capbroker_cli.commands.asking import call, print_answer
from capbroker_cli.commands.holders import read_holders, read_time
from capbroker_cli.commands.options import AsJson, NatsUrl
from capbroker_cli.output import views
from capbroker_cli.output.holders import holders_view
from capbroker_cli.output.outcome import reporting
from capbroker_cli.output.terminal import show, show_json
from capbroker_cli.output.wording import as_address
from capbroker_cli.running import Stopped
from capbroker_schemas import subjects
from capbroker_schemas.commitment import CommitmentPage
from capbroker_schemas.fields import TOKEN
from capbroker_schemas.holders import HolderPage
from vda5050_bridge.names import agent_of

_LIKE_AN_ADDRESS = re.compile(r"(?=.*[.:])[0-9A-Fa-f.:,/* ]+")

Scope = Annotated[str | None, Argument(metavar="AGENT|ID", help="Without it, every commitment.")]
Agent = Annotated[str | None, Option(metavar="A", help="The same as AGENT.")]


def list_(
    scope: Scope = None,
    agent: Agent = None,
    state: Annotated[State | None, Option(metavar="NAME", help=f"One of {', '.join(State)}.")] = None,
    device: Annotated[str | None, Option(metavar="ADDRESS", help="Only those of this device.")] = None,
    domain: Annotated[str | None, Option(metavar="NAME", help="Only those with a phase in this domain.")] = None,
    at: Annotated[
        str | None, Option(metavar="TIME", help="Show who holds the domain's capacity then: now, 14:05, or RFC 3339.")
    ] = None,
    nats: NatsUrl = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """List the commitments, or those that hold a domain's capacity at some time."""
    scope, address = _either(scope, agent, "AGENT and --agent"), device and _read_device(device)
    if at is not None and state:
        raise BadParameter("--state does not go with --at, which shows each holder's status at that time")

    async def ask_broker(client: Client) -> CommitmentPage:
        found = await _commitments(client, await _as_spelt(client, scope), state)
        found = [each for each in found if _is_at(each.trajectory, domain, address)]
        if domain is not None and not found:
            await _require_known(client, domain)
        return CommitmentPage(commitments=found, next=None)

    async def ask_network(client: Client) -> HolderPage:
        whose = await _as_spelt(client, scope)

        def is_wanted(commitment_id: str, its_device: str | None) -> bool:
            return whose in (None, commitment_id, commitment_id.partition(".")[0]) and address in (None, its_device)

        return await read_holders(client, domain or "default", time, is_wanted)

    if at is None:
        print_answer(nats, as_json, ask_broker, views.commitments)
        return
    with reporting(as_json):
        time = read_time(at)
    print_answer(nats, as_json, ask_network, partial(holders_view, domain or "default"))


def watch(scope: Scope = None, agent: Agent = None, nats: NatsUrl = DEFAULT_URL, as_json: AsJson = False) -> None:
    """Print events as they happen, until Ctrl-C."""
    scope = _either(scope, agent, "AGENT and --agent")

    async def follow(client: Client) -> None:
        whose = await _as_spelt(client, scope)
        async with client.watch(whose) as events:
            # A subscription alone would wait in silence where no Broker runs.
            await anext(client.commitments(whose and whose.partition(".")[0], state=State.PENDING), None)
            print(f"watching {printable(scope or 'every commitment')}; Ctrl-C ends it", file=sys.stderr)
            async for event in events:
                if as_json:
                    show_json(event)
                else:
                    show(views.event_line(event))

    with reporting(as_json), suppress(Stopped):
        call(nats, follow)


def envelope(
    name: Annotated[str | None, Argument(metavar="DOMAIN", help="Without it, the domain `default`.")] = None,
    domain: Annotated[str | None, Option(metavar="NAME", help="The same as DOMAIN.")] = None,
    nats: NatsUrl = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Show what the network can carry, and when."""
    chosen = _either(name, domain, "DOMAIN and --domain")
    print_answer(nats, as_json, lambda client: client.envelope("default" if chosen is None else chosen), views.envelope)


def _either(argument: str | None, option: str | None, names: str) -> str | None:
    if None not in (argument, option) and argument != option:
        raise BadParameter(f"{names} differ; give one")
    return option if argument is None else argument


def _read_device(text: str) -> str:
    """A mistyped address must not pass for a device that holds nothing."""
    if (address := as_address(text)) is None and _LIKE_AN_ADDRESS.fullmatch(text):
        raise BadParameter(f"--device: {text!r} is no IP address; give one whole address, such as 10.45.0.2")
    return address or text


async def _commitments(client: Client, scope: str | None, state: State | None) -> list[Commitment]:
    if scope is None or "." not in scope:
        return [each async for each in client.commitments(scope, state=state)]
    verdict = await client.send(scope, "get")
    if verdict.commitment is None:
        raise refusal_of(verdict)
    return [verdict.commitment] if state in (None, verdict.commitment.state) else []


async def _as_spelt(client: Client, scope: str | None) -> str | None:
    """A VDA 5050 vehicle may be given by its own name, such as KIT.0001, which looks like an ID."""
    if scope is None or re.fullmatch(TOKEN, scope):
        return scope
    if subjects.is_commitment_id(scope) and (await client.send(scope, "get")).commitment:
        return scope
    with suppress(Refusal):
        if await anext(client.commitments(agent_of(scope)), None):
            return agent_of(scope)
    return scope


def _is_at(trajectory: Trajectory, domain: str | None, address: str | None) -> bool:
    return any(
        domain in (None, its_domain) and address in (None, each.ipv4, each.ipv6, each.phone_number, each.supi)
        for its_domain, each in trajectory.places()
    )


async def _require_known(client: Client, domain: str) -> None:
    """A mistyped domain must not pass for an empty one."""
    try:
        await client.envelope(domain)
    except Refusal as refusal:
        if refusal.code in (Code.UNKNOWN_DOMAIN, Code.INVALID_REQUEST):
            raise
