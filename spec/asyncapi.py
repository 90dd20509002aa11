"""The AsyncAPI 3 document."""

import re
from typing import Any

from pydantic import BaseModel

from capbroker import __version__
from capbroker_schemas import subjects
from capbroker_schemas.commands import BODIES
from capbroker_schemas.commitment import EventType
from capbroker_schemas.limits import MAX_BODY_BYTES, MAX_REQUEST_ID_CHARS
from spec.exchanges import EXCHANGES, IA, MODELS, NA, OPERATOR, Exchange
from spec.payloads import REFERENCE, Schema

_INTRODUCTION = (
    "The Broker turns a workflow's QoS demands into a durable commitment, and keeps it in step with the network."
    " Operations are named from its side: what it receives, your program sends. Their tags say whose they are.",
    "A robot subscribes to its events, and requests `submit`, `start`, `phase` for each later phase, and `done`. It"
    " answers a `cap_change` with `adapt`, unless its `recovery` is `auto`. A Network Agent publishes envelopes,"
    " answers each policy command with a `result`, and lists its `reservations`.",
    f"A body is one JSON object in UTF-8, and an empty body means `{{}}`. Send at most {MAX_BODY_BYTES // 1024} KiB."
    " Times are RFC 3339, with an offset. A field that is `null` counts as absent. An Industrial Agent's requests may"
    " hold no unknown field. In what you read, ignore fields that you do not know, also inside a trajectory or a"
    " device.",
    "Allow a request 45 s, or repeat it with the same `Request-Id` until the answer comes. `submit`, `adapt` and"
    " `amend` wait for the network, which can take longer than a NATS client waits by default.",
    "A channel with `x-stream` is stored in that JetStream stream. Publish to it with JetStream, or as a request, to"
    " learn that the message is stored. Every other channel is a NATS request, answered on its reply subject.",
)
_PARTIES = {
    IA: "For a program that runs a workflow, such as a robot's controller.",
    NA: "For a program that speaks for one domain of network.",
    OPERATOR: "For whoever runs the Broker.",
}
_TOKEN = "1 to 64 of `A-Z a-z 0-9 _ -`; case counts."
_PARAMETERS = {
    "agent": {"description": f"The Industrial Agent's name. {_TOKEN}", "examples": ["robot-7"]},
    "key": {
        "description": f"The idempotency key that the agent chose. `<agent>.<key>` is the commitment's ID. {_TOKEN}",
        "examples": ["job-42"],
    },
    "domain": {"description": f"A stretch of network with one Network Agent. {_TOKEN}", "examples": ["default"]},
    "type": {"description": "The event's type.", "enum": list(EventType)},
}
_REQUEST_ID = {"type": "string", "minLength": 1, "maxLength": MAX_REQUEST_ID_CHARS}
_HEADERS = {
    subjects.REQUEST_ID: {
        "description": "Makes a command safe to repeat: a repeat gets the first verdict, or `key_collision` if its body"
        f" differs. Its scope is the commitment and the verb. It defaults to `{subjects.MESSAGE_ID}`.",
        **_REQUEST_ID,
    },
    subjects.MESSAGE_ID: {
        "description": "A stream drops a message whose ID it has seen in the last two minutes, whoever sent that one."
        " So use `<commitment_id>.<random>`.",
        **_REQUEST_ID,
    },
    subjects.TRACEPARENT: {
        "description": "W3C trace context. On `submit` it sets the commitment's `trace_id`.",
        "type": "string",
        "pattern": r"^[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}(-\S{1,200})?$",
    },
}


def document(schemas: dict[str, Schema]) -> dict[str, Any]:
    replies = dict.fromkeys(model for each in EXCHANGES for model in each.replies)
    inbox = {"address": None, "description": "The reply subject of a request.", "messages": _messages(*replies)}
    return {
        "asyncapi": "3.0.0",  # Modelina makes nothing of 3.1, which adds nothing that is used here.
        "info": {
            "title": "Capability Broker",
            "version": __version__,
            "description": "\n\n".join(_INTRODUCTION),
            "tags": [_reference("components/tags", party) for party in _PARTIES],
        },
        "defaultContentType": "application/json",
        "servers": {"local": {"host": "127.0.0.1:4222", "protocol": "nats", "description": "That of `capbroker up`."}},
        "operations": {each.name: _operation(each) for each in EXCHANGES},
        "channels": {each.name: _channel(each) for each in EXCHANGES} | {"inbox": inbox},
        "components": {
            "tags": {name: {"name": name, "description": text} for name, text in _PARTIES.items()},
            "parameters": _PARAMETERS,
            "messages": {model.__name__: _message(model) for model in MODELS},
            "schemas": schemas | _headers("CommandHeaders", *_HEADERS) | _headers("StreamHeaders", *[*_HEADERS][1:]),
        },
    }


def _operation(exchange: Exchange) -> dict[str, Any]:
    operation = {
        "action": exchange.action,
        "description": exchange.description,
        "tags": [_reference("components/tags", exchange.party)],
        "channel": _reference("channels", exchange.name),
    }
    if exchange.replies:
        messages = [_reference("channels/inbox/messages", model.__name__) for model in exchange.replies]
        operation["reply"] = {"channel": _reference("channels", "inbox"), "messages": messages}
    return operation


def _channel(exchange: Exchange) -> dict[str, Any]:
    channel: dict[str, Any] = {"address": exchange.address, "messages": _messages(exchange.body)}
    if names := re.findall(r"\{(\w+)\}", exchange.address):
        channel["parameters"] = {name: _reference("components/parameters", name) for name in names}
    if exchange.stream:
        channel["x-stream"] = exchange.stream
    return channel


def _messages(*models: type[BaseModel]) -> dict[str, Any]:
    return {model.__name__: _reference("components/messages", model.__name__) for model in models}


def _message(model: type[BaseModel]) -> dict[str, Any]:
    message = {"name": model.__name__, "payload": {"$ref": f"{REFERENCE}{model.__name__}"}}
    if model in BODIES.values():
        message["headers"] = {"$ref": f"{REFERENCE}CommandHeaders"}
    elif any(each.stream and each.body is model for each in EXCHANGES):
        message["headers"] = {"$ref": f"{REFERENCE}StreamHeaders"}
    return message


def _headers(title: str, *names: str) -> dict[str, Schema]:
    properties = {name: _HEADERS[name] for name in names}
    return {title: {"title": title, "description": "All are optional.", "type": "object", "properties": properties}}


def _reference(section: str, name: str) -> dict[str, str]:
    return {"$ref": f"#/{section}/{name}"}
