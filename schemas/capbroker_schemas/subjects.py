"""The subjects and headers of the bus."""

import re

from capbroker_schemas.errors import Code
from capbroker_schemas.fields import TOKEN
from capbroker_schemas.refusal import Refusal

MESSAGE_ID = "Nats-Msg-Id"
REQUEST_ID = "Request-Id"
TRACEPARENT = "traceparent"

ADMIN_LIST = "qos.admin.list"
ADMIN_SYNC = "qos.admin.sync"

_TOKEN = re.compile(TOKEN)
_COMMITMENT_ID = re.compile(rf"{TOKEN}\.{TOKEN}")


def token(value: str, what: str) -> str:
    """Pass an agent's name, a key or a domain that is safe in a subject, and refuse any other."""
    if not isinstance(value, str):
        raise Refusal(Code.INVALID_REQUEST, f"{what}: must be a string, and not {type(value).__name__}")
    if not _TOKEN.fullmatch(value):
        raise Refusal(Code.INVALID_REQUEST, f"{what} {value[:80]!r}: use 1 to 64 letters, digits, '_' or '-'")
    return value


def commitment_id(agent: str, key: str) -> str:
    return f"{token(agent, 'agent')}.{token(key, 'key')}"


def is_commitment_id(value: str) -> bool:
    return _COMMITMENT_ID.fullmatch(value) is not None


def command(commitment_id: str, verb: str) -> str:
    return f"qos.cmd.{commitment_id}.{verb}"


def api(commitment_id: str, verb: str) -> str:
    return f"qos.api.{commitment_id}.{verb}"


def agent_list(agent: str) -> str:
    return f"qos.api.{agent}.list"


def event(commitment_id: str, event_type: str) -> str:
    return f"qos.evt.{commitment_id}.{event_type}"


def envelope(domain: str) -> str:
    return f"qos.envelope.{domain}"


def envelope_query(domain: str) -> str:
    return f"qos.query.envelope.{domain}"


def policy(commitment_id: str, domain: str) -> str:
    return f"qos.policy.{commitment_id}.{domain}"


def result(commitment_id: str, domain: str) -> str:
    return f"qos.net.{commitment_id}.{domain}.result"


def cap_change(commitment_id: str, domain: str) -> str:
    return f"qos.net.{commitment_id}.{domain}.cap_change"


def reservations(domain: str) -> str:
    return f"qos.na.{domain}.reservations"


def capacity(domain: str) -> str:
    return f"qos.na.{domain}.capacity"


def changes(domain: str) -> str:
    return f"qos.na.{domain}.changes"


def withdraw(domain: str) -> str:
    return f"qos.na.{domain}.withdraw"


def usage(domain: str) -> str:
    return f"qos.na.{domain}.usage"


def holders(domain: str) -> str:
    return f"qos.na.{domain}.holders"


def preview(domain: str) -> str:
    return f"qos.na.{domain}.preview"
