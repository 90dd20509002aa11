"""The `[broker]` table of the settings file."""

from typing import Annotated, Literal

from pydantic import Field

from capbroker_schemas.fields import Delay, Request, Seconds
from capbroker_schemas.limits import DEFAULT_RETENTION_S


class BrokerSettings(Request):
    # Outlasts a cold profile install and a NATS election.
    admission_timeout_s: Seconds = 15
    recovery_timeout_s: Seconds = 30
    # How late a start, or the end of the last phase, may be.
    grace_s: Delay = 120
    sync_interval_s: Seconds = 10
    orphans: Literal["report", "release"] = "report"
    # How long an ended commitment, and so its key, is remembered. Also the age limit of the streams.
    retention_s: Seconds = DEFAULT_RETENTION_S
    # On how many NATS nodes each stream is kept. If not set, a new one gets one, and one that exists stays as it is.
    stream_replicas: Annotated[int, Field(strict=True, ge=1, le=5)] | None = None
    max_live_per_agent: Annotated[int, Field(strict=True, ge=1)] | None = None
