"""Reads a message of the log as an input. Whatever it holds, this raises nothing."""

from collections.abc import Mapping
from functools import lru_cache
from secrets import token_hex

from broker.model.inputs import Command, FromNetwork, Input, Malformed, Submission
from broker.model.record import Asked
from broker.rules.admission_controller import fingerprint
from capbroker.nats.headers import Headers
from capbroker_runtime.bus.streams import PROBE, as_published
from capbroker_runtime.telemetry.logs import log
from capbroker_runtime.telemetry.tracing import as_sent, traceparent_in
from capbroker_schemas import subjects
from capbroker_schemas.commands import BODIES, Verb
from capbroker_schemas.decoding import decode, decode_unbounded
from capbroker_schemas.errors import Code
from capbroker_schemas.fields import Request
from capbroker_schemas.network import CapChange, Result
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.trajectory import Trajectory

# Set by the front door. It is a random name and not a subject, so forging it steers no reply anywhere.
CALLER_HEADER = "Capbroker-Caller"

_SHORT_BYTES = 2048


def read(subject: str, headers: Mapping[str, str], body: bytes) -> Input | None:
    """None, after a warning, for a message that concerns no commitment, or that nobody can be told about."""
    kind, *tokens = as_published(subject)
    if tokens[0] == PROBE:
        return None
    commitment_id, rest = ".".join(tokens[:2]), tokens[2:]
    try:
        if not subjects.is_commitment_id(commitment_id):
            raise Refusal(Code.INVALID_REQUEST, "subject: names no agent and key")
        if kind == "net":
            return _from_network(commitment_id, rest, body, traceparent_in(headers))
        return _from_agent(commitment_id, ".".join(rest), headers, body)
    except Refusal as refusal:
        log.warning("passed over a message", subject=subject[:256], reason=refusal.message)
        return None


def read_verb(verb: str) -> Verb:
    try:
        return Verb(verb)
    except ValueError:
        message = (
            f"subject: {verb[:64]!r} is no verb; end it in one of {', '.join(Verb)} (on qos.api also get, history)"
        )
        raise Refusal(Code.INVALID_REQUEST, message) from None


def _from_agent(commitment_id: str, verb_name: str, raw_headers: Mapping[str, str], raw_body: bytes) -> Input:
    caller = raw_headers.get(CALLER_HEADER)
    headers = Headers()
    try:
        headers = Headers.read(raw_headers)
        verb, body, digest, submission = (_read_short if len(raw_body) <= _SHORT_BYTES else _read_body)(
            verb_name, raw_body
        )
    except Refusal as refusal:
        return Malformed(commitment_id, verb_name[:64], headers.request_id, refusal, caller)
    trace_id = headers.trace_id or (token_hex(16) if verb is Verb.SUBMIT else "")
    asked = Asked(verb, headers.request_id, digest)
    return Command(commitment_id, asked, body, trace_id, caller, as_sent(headers.traceparent), submission)


def _read_body(verb_name: str, raw_body: bytes) -> tuple[Verb, Request, str, Submission | None]:
    verb = read_verb(verb_name)
    body = decode(BODIES[verb], raw_body)
    return verb, body, fingerprint(body), Submission.of(body) if isinstance(body, Trajectory) else None


# Every `start` and `done` is the same, and a robot submits the same few trajectories all day.
_read_short = lru_cache(maxsize=512)(_read_body)


def _from_network(commitment_id: str, tokens: list[str], body: bytes, traceparent: str | None) -> Input:
    match tokens:
        case [domain, "result"]:
            return FromNetwork(commitment_id, domain, decode_unbounded(Result, body), traceparent)
        case [domain, "cap_change"]:
            return FromNetwork(commitment_id, domain, decode_unbounded(CapChange, body), traceparent)
    raise Refusal(Code.INVALID_REQUEST, "subject: must end in <domain>.result or <domain>.cap_change")
