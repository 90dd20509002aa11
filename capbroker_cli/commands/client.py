"""The commands that speak to a running Broker."""

from typing import Annotated

from typer import Argument, Option

from capbroker import Client, Code, Refusal, Verdict
from capbroker.caller import Body, refusal_of
from capbroker.nats.context import DEFAULT_URL
from capbroker_cli.commands.asking import from_arguments, pairs, print_answer
from capbroker_cli.commands.options import AsJson, NatsUrl
from capbroker_cli.commands.reading import load
from capbroker_cli.commands.unknown_ids import advised
from capbroker_cli.output import views
from capbroker_cli.output.outcome import reporting
from capbroker_schemas.commands import Adaptation, Amendment, Verb
from capbroker_schemas.commitment import HistoryPage

Id = Annotated[str, Argument(metavar="ID", help="The commitment, as <agent>.<key>.")]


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
    choices: Annotated[list[str] | None, Argument(metavar="PHASE=PROFILE", help="Declared profiles.")] = None,
    phases: Annotated[str | None, Option(metavar="FILE", help="Replaces the current and later phases.")] = None,
    nats: NatsUrl = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Choose other profiles, other phases, or both, and wait for the network."""
    with reporting(as_json):
        if not (choices or phases):
            raise Refusal(Code.INVALID_REQUEST, "give PHASE=PROFILE, such as inspect=video-hd, --phases FILE, or both")
        fields = dict(load(Adaptation, phases)) if phases else {}
        if choices:
            fields["choices"] = (fields.get("choices") or {}) | pairs(choices, "inspect=video-hd")
        _send(nats, as_json, commitment_id, Verb.ADAPT, from_arguments(Adaptation, fields))


def amend(
    commitment_id: Id,
    start_at: Annotated[str | None, Option(metavar="TIME", help="The new start, in RFC 3339.")] = None,
    phases: Annotated[str | None, Option(metavar="FILE", help="Replaces all phases.")] = None,
    nats: NatsUrl = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Move or edit a booking that has not started. If the new one does not fit, the old one stands."""
    with reporting(as_json):
        if start_at is None and not phases:
            raise Refusal(Code.INVALID_REQUEST, "give --start-at TIME, --phases FILE, or both")
        fields = dict(load(Amendment, phases)) if phases else {}
        if start_at is not None:
            fields["start_at"] = start_at
        _send(nats, as_json, commitment_id, Verb.AMEND, from_arguments(Amendment, fields))


def pause(commitment_id: Id, nats: NatsUrl = DEFAULT_URL, as_json: AsJson = False) -> None:
    """Stop a running workflow's clock. It keeps its QoS."""
    _send(nats, as_json, commitment_id, Verb.PAUSE)


def resume(commitment_id: Id, nats: NatsUrl = DEFAULT_URL, as_json: AsJson = False) -> None:
    """Let a paused workflow's clock run again."""
    _send(nats, as_json, commitment_id, Verb.RESUME)


def alive(commitment_id: Id, nats: NatsUrl = DEFAULT_URL, as_json: AsJson = False) -> None:
    """Send one heartbeat, for a workflow with heartbeat_s."""
    _send(nats, as_json, commitment_id, Verb.ALIVE)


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
        try:
            return HistoryPage(events=await client.history(commitment_id), next=None)
        except Refusal as refusal:
            raise refusal if as_json else await advised(client, commitment_id, refusal) from None

    print_answer(nats, as_json, ask, views.history)


def sync(nats: NatsUrl = DEFAULT_URL, as_json: AsJson = False) -> None:
    """Compare the commitments with the network now, and repair any drift."""
    print_answer(nats, as_json, Client.sync, views.sync)


def _send(nats: str, as_json: bool, commitment_id: str, verb: str, body: Body = None) -> None:
    async def ask(client: Client) -> Verdict:
        if as_json:
            return await client.send(commitment_id, verb, body)
        try:
            verdict = await client.send(commitment_id, verb, body)
            if verdict.error:
                raise refusal_of(verdict)
        except Refusal as refusal:
            raise await advised(client, commitment_id, refusal) from None
        return verdict

    print_answer(nats, as_json, ask, views.verdict)
