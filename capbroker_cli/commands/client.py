"""The commands that speak to a running Broker."""

import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Annotated, TypeVar

from pydantic import BaseModel, ValidationError
from rich.console import RenderableType
from typer import Argument, Option

from capbroker import Client, Code, Refusal, State, Trajectory, Verdict
from capbroker.caller import Body
from capbroker.nats.context import DEFAULT_URL
from capbroker.printable import printable
from capbroker_cli.commands.options import AsJson, NatsUrl
from capbroker_cli.files.loading import load
from capbroker_cli.output import views
from capbroker_cli.output.outcome import reporting
from capbroker_cli.output.terminal import fail, show, show_json
from capbroker_cli.running import Stopped, run, until_stopped
from capbroker_schemas import subjects
from capbroker_schemas.capacity import CapacityChange
from capbroker_schemas.commands import Adaptation, Verb
from capbroker_schemas.commitment import CommitmentPage, HistoryPage
from capbroker_schemas.decoding import explain

M = TypeVar("M", bound=BaseModel)
T = TypeVar("T")

Id = Annotated[str, Argument(metavar="ID", help="The commitment, as <agent>.<key>.")]
Domain = Annotated[str, Option(metavar="NAME", help="The stretch of network.")]


def submit(
    file: Annotated[str, Argument(metavar="FILE", help="The trajectory, in JSON or YAML; - is standard input.")],
    agent: Annotated[str, Option(metavar="A", help="The Industrial Agent's name.")],
    key: Annotated[str, Option(metavar="K", help="The idempotency key: the same one again is a duplicate.")],
    nats: NatsUrl = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Send a trajectory, and wait for its admission."""
    with reporting(as_json):
        commitment_id = subjects.commitment_id(agent, key)
        _send(nats, as_json, commitment_id, Verb.SUBMIT, load(Trajectory, file))


def start(commitment_id: Id, nats: NatsUrl = DEFAULT_URL, as_json: AsJson = False) -> None:
    """Begin the first phase."""
    _send(nats, as_json, commitment_id, Verb.START)


def phase(
    commitment_id: Id,
    name: Annotated[str, Argument(metavar="NAME", help="The next phase.")],
    nats: NatsUrl = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Enter the next phase."""
    _send(nats, as_json, commitment_id, Verb.PHASE, {"phase": name})


def adapt(
    commitment_id: Id,
    choices: Annotated[list[str] | None, Argument(metavar="[PHASE=PROFILE]...", help="Declared profiles.")] = None,
    phases: Annotated[str | None, Option(metavar="FILE", help="Replaces the current and later phases.")] = None,
    nats: NatsUrl = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Choose other profiles, or other phases, and wait for the network."""
    with reporting(as_json):
        if bool(choices) == bool(phases):
            raise Refusal(Code.INVALID_REQUEST, "give either PHASE=PROFILE, such as inspect=video-hd, or --phases FILE")
        if phases:
            _send(nats, as_json, commitment_id, Verb.ADAPT, load(Adaptation, phases))
        else:
            _send(nats, as_json, commitment_id, Verb.ADAPT, {"choices": _pairs(choices or [], "inspect=video-hd")})


def done(commitment_id: Id, nats: NatsUrl = DEFAULT_URL, as_json: AsJson = False) -> None:
    """End a workflow that is complete, and release its capacity."""
    _send(nats, as_json, commitment_id, Verb.DONE)


def abort(
    commitment_id: Id,
    reason: Annotated[str | None, Option(metavar="TEXT", help="Kept with the commitment.")] = None,
    nats: NatsUrl = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Give a workflow up, and release its capacity."""
    _send(nats, as_json, commitment_id, Verb.ABORT, {"reason": reason})


def get(commitment_id: Id, nats: NatsUrl = DEFAULT_URL, as_json: AsJson = False) -> None:
    """Show a commitment as it is now."""
    _send(nats, as_json, commitment_id, "get")


def history(commitment_id: Id, nats: NatsUrl = DEFAULT_URL, as_json: AsJson = False) -> None:
    """Show a commitment's events so far."""

    async def ask(client: Client) -> HistoryPage:
        return HistoryPage(events=await client.history(commitment_id), next=None)

    _print_answer(nats, as_json, ask, views.history)


def list_(
    agent: Annotated[str | None, Option(metavar="A", help="Only this agent's.")] = None,
    state: Annotated[State | None, Option(help="Only those in this state.")] = None,
    nats: NatsUrl = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """List the commitments."""

    async def ask(client: Client) -> CommitmentPage:
        return CommitmentPage(commitments=[each async for each in client.commitments(agent, state=state)], next=None)

    _print_answer(nats, as_json, ask, views.commitments)


def watch(
    scope: Annotated[str | None, Argument(metavar="[AGENT|ID]", help="Without it, every commitment.")] = None,
    nats: NatsUrl = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Print events as they happen, until Ctrl-C."""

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


def envelope(domain: Domain = "default", nats: NatsUrl = DEFAULT_URL, as_json: AsJson = False) -> None:
    """Show what the network can carry, and when."""
    _print_answer(nats, as_json, lambda client: client.envelope(domain), views.envelope)


def capacity(
    amounts: Annotated[list[str], Argument(metavar="RESOURCE=AMOUNT...", help="Such as uplink_mbps=12.")],
    domain: Domain = "default",
    start_at: Annotated[str | None, Option(metavar="TIME", help="RFC 3339. Without it, now.")] = None,
    duration: Annotated[float | None, Option(metavar="SECONDS", help="Without it, until changed.")] = None,
    nats: NatsUrl = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Tell the adapter that a domain's capacity changes."""

    async def ask(client: Client) -> Verdict:
        await client.set_capacity(change.amounts, domain=domain, start_at=change.start_at, duration_s=change.duration_s)
        return Verdict(ok=True)

    with reporting(as_json):
        numbers = {name: _number(amount) for name, amount in _pairs(amounts, "uplink_mbps=12").items()}
        try:
            change = CapacityChange.model_validate({"start_at": start_at, "duration_s": duration} | numbers)
        except ValidationError as error:
            raise Refusal(Code.INVALID_REQUEST, explain(CapacityChange, error)) from None
        _print_answer(nats, as_json, ask, views.verdict)


def sync(nats: NatsUrl = DEFAULT_URL, as_json: AsJson = False) -> None:
    """Compare the commitments with the network now, and repair any drift."""
    _print_answer(nats, as_json, Client.sync, views.sync)


def call(nats: str, ask: Callable[[Client], Awaitable[T]], *, retry: bool = False) -> T:
    """Without `retry` a missing Broker is reported at once, as someone at a keyboard expects."""

    async def connected() -> T:
        async with Client(nats, retry=retry) as client:
            return await ask(client)

    return run(until_stopped(connected()))


def _send(nats: str, as_json: bool, commitment_id: str, verb: str, body: Body = None) -> None:
    _print_answer(nats, as_json, lambda client: client.send(commitment_id, verb, body), views.verdict)


def _print_answer(
    nats: str, as_json: bool, ask: Callable[[Client], Awaitable[M]], view: Callable[[M], RenderableType]
) -> None:
    with reporting(as_json):
        answer = call(nats, ask)
        error = answer.error if isinstance(answer, Verdict) else None
        if as_json:
            show_json(answer)
            raise SystemExit(1 if error else 0)
        if error:
            fail(f"{error.code}: {error.message}")
        show(view(answer))


def _pairs(arguments: list[str], example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for argument in arguments:
        name, _, value = argument.partition("=")
        if not name or not value:
            raise Refusal(Code.INVALID_REQUEST, f"{argument!r}: write a name, '=' and a value, such as {example}")
        if name in pairs:
            raise Refusal(Code.INVALID_REQUEST, f"{name!r} is given twice; keep one")
        pairs[name] = value
    return pairs


def _number(text: str) -> float | str:
    """What is no number stays text, for the model to refuse."""
    try:
        return float(text)
    except ValueError:
        return text
