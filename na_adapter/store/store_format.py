"""The tables of the adapter's store, format by format."""

from functools import partial
from itertools import pairwise

from msgspec import json

from capbroker_runtime.bus.outbox import split_by_lease
from capbroker_runtime.bus.outgoing import Outgoing
from capbroker_runtime.store.database import SHARED_FORMAT_1, SHARED_FORMAT_2, Migration, Schema
from na_adapter.rules.capacity import Change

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

# The JSON in `bookings` and `capacity` has grown, and an earlier release would misread it. Both old shapes are read.
_FORMAT_3 = "UPDATE capacity SET changes = changes"

# Until format 3, a row of `capacity` had for each resource its amount from each moment on. None is the configured one.
_Steps = dict[str, list[tuple[float, float | None]]]


def read_changes(stored: str) -> list[Change]:
    if stored.startswith("["):
        return json.decode(stored, type=list[Change])
    changes: list[Change] = []
    for resource, steps in json.decode(stored, type=_Steps).items():
        # The last amount has held since it was first set, but for the changes that lie on top of it.
        last = steps[-1][1]
        since = min(
            time
            for time, amount in steps[max((at for at, each in enumerate(steps) if each[1] is None), default=0) :]
            if amount == last
        )
        found: list[tuple[float | None, float, float | None]] = [(last, since, None)]
        found += [
            (amount, start, end) for (start, amount), (end, _) in pairwise(steps) if amount != last or start < since
        ]
        for amount, start, end in found:
            if amount is not None:
                changes.append(Change(f"{len(changes) + 1:x}", {resource: amount}, start, end))
    return changes


def lease_of(message: Outgoing) -> str:
    """The domain, in `qos.net.<agent>.<key>.<domain>.<kind>`."""
    return message.subject.split(".")[4]


SCHEMA = Schema(
    "adapter",
    0x43427202,
    [Migration(_FORMAT_1), Migration(_FORMAT_2, partial(split_by_lease, lease_of=lease_of)), Migration(_FORMAT_3)],
)
