"""The tables of the adapter's store, format by format."""

from functools import partial

from capbroker_runtime.bus.outbox import split_by_lease
from capbroker_runtime.bus.outgoing import Outgoing
from capbroker_runtime.store.database import SHARED_FORMAT_1, SHARED_FORMAT_2, Migration, Schema

_FORMAT_1 = f"""
{SHARED_FORMAT_1}
CREATE TABLE bookings (
    domain TEXT NOT NULL,
    commitment_id TEXT NOT NULL,
    ended_at DOUBLE PRECISION,
    policy_revision BIGINT NOT NULL,
    profile TEXT,
    booking TEXT NOT NULL,
    PRIMARY KEY (domain, commitment_id)
);
CREATE INDEX live ON bookings (domain, commitment_id, policy_revision, profile) WHERE ended_at IS NULL;
CREATE INDEX ended ON bookings (ended_at) WHERE ended_at IS NOT NULL;
CREATE TABLE capacity (domain TEXT PRIMARY KEY, changes TEXT NOT NULL)
"""

# Each domain may now have an owner of its own.
_FORMAT_2 = f"CREATE TABLE identity (store_id TEXT NOT NULL); {SHARED_FORMAT_2}"


def lease_of(message: Outgoing) -> str:
    """The domain, in `qos.net.<agent>.<key>.<domain>.<kind>`."""
    return message.subject.split(".")[4]


SCHEMA = Schema(
    "adapter", 0x43427202, [Migration(_FORMAT_1), Migration(_FORMAT_2, partial(split_by_lease, lease_of=lease_of))]
)
