"""The commands that look at many commitments, or at a domain."""

import sys
from contextlib import suppress
from typing import Annotated

from typer import Argument, BadParameter, Option

from capbroker import Client, Commitment, State
from capbroker.caller import refusal_of
from capbroker.nats.context import DEFAULT_URL
from capbroker.printable import printable
from capbroker_cli.commands.asking import call, print_answer
from capbroker_cli.commands.options import AsJson, NatsUrl
from capbroker_cli.output import views
from capbroker_cli.output.outcome import reporting
from capbroker_cli.output.terminal import show, show_json
from capbroker_cli.running import Stopped
from capbroker_schemas.commitment import CommitmentPage

Scope = Annotated[str | None, Argument(metavar="AGENT|ID", help="Without it, every commitment.")]
Agent = Annotated[str | None, Option(metavar="A", help="The same as AGENT.")]


def list_(
    scope: Scope = None,
    agent: Agent = None,
    state: Annotated[State | None, Option(metavar="NAME", help=f"One of {', '.join(State)}.")] = None,
    nats: NatsUrl = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """List the commitments."""
    scope = _either(scope, agent, "AGENT and --agent")

    async def ask(client: Client) -> CommitmentPage:
        return CommitmentPage(commitments=await _commitments(client, scope, state), next=None)

    print_answer(nats, as_json, ask, views.commitments)


def watch(scope: Scope = None, agent: Agent = None, nats: NatsUrl = DEFAULT_URL, as_json: AsJson = False) -> None:
    """Print events as they happen, until Ctrl-C."""
    scope = _either(scope, agent, "AGENT and --agent")

    async def follow(client: Client) -> None:
        async with client.watch(scope) as events:
            # A subscription alone would wait in silence where no Broker runs.
            await anext(client.commitments(scope and scope.partition(".")[0], state=State.PENDING), None)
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


async def _commitments(client: Client, scope: str | None, state: State | None) -> list[Commitment]:
    if scope is None or "." not in scope:
        return [each async for each in client.commitments(scope, state=state)]
    verdict = await client.send(scope, "get")
    if verdict.commitment is None:
        raise refusal_of(verdict)
    return [verdict.commitment] if state in (None, verdict.commitment.state) else []
