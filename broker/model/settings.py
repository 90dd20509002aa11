"""The `[broker]` and `[agents]` tables of the settings file."""

import re
from ipaddress import ip_network
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from capbroker_schemas.fields import Delay, Request, Seconds
from capbroker_schemas.limits import DEFAULT_RETENTION_S
from capbroker_schemas.trajectory import Priority


class BrokerSettings(Request):
    # Outlasts a cold profile install and a NATS election.
    admission_timeout_s: Seconds = 15
    recovery_timeout_s: Seconds = 30
    # How late a start, or the end of the last phase, may be.
    grace_s: Delay = 120
    max_pause_s: Seconds = 3600
    sync_interval_s: Seconds = 10
    orphans: Literal["report", "release"] = "report"
    # How long an ended commitment, and so its key, is remembered. Also the age limit of the streams.
    retention_s: Seconds = DEFAULT_RETENTION_S
    # On how many NATS nodes each stream is kept. If not set, a new one gets one, and one that exists stays as it is.
    stream_replicas: Annotated[int, Field(strict=True, ge=1, le=5)] | None = None
    # The most that each stream may hold. Some NATS accounts demand a limit. If not set, a stream keeps what it has.
    stream_max_bytes: Annotated[int, Field(strict=True, ge=2**24, lt=2**60)] | None = None
    max_live_per_agent: Annotated[int, Field(strict=True, ge=1)] | None = None


def _address_or_number(written: str) -> str:
    if re.fullmatch(r"\+[1-9][0-9]{4,14}", written):
        return written
    try:
        return str(ip_network(written))
    except ValueError:
        raise ValueError(
            "must be an address, a network such as 10.45.0.0/24, or a number such as +491701234567"
        ) from None


def _pattern(written: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_*?-]{1,64}", written):
        raise ValueError("must be an agent's name, in which * stands for any characters and ? for one")
    return written


AgentPattern = Annotated[str, AfterValidator(_pattern)]


class AgentLimits(Request):
    """What the agents whose names match a pattern may ask for. What is left out is not limited."""

    max_priority: Priority | None = None
    may_preempt: Annotated[bool, Field(strict=True)] = True
    devices: tuple[Annotated[str, AfterValidator(_address_or_number)], ...] | None = None
