"""The tables of the adapter's store, format by format."""

from functools import partial

from msgspec import json
from msgspec.structs import replace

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

# `starts_at` is the start of a booking for later, which may be read after the others. With 0 it is yet to be filled in.
# From here on, `booking` may be the short form of a release.
_FORMAT_4 = """
ALTER TABLE bookings ADD COLUMN starts_at DOUBLE PRECISION DEFAULT 0;
DROP INDEX live;
CREATE INDEX live ON bookings (domain, commitment_id, policy_revision, profile, starts_at) WHERE ended_at IS NULL;
CREATE INDEX ahead ON bookings (domain, starts_at, commitment_id) WHERE ended_at IS NULL AND starts_at IS NOT NULL;
CREATE TABLE sketches (domain TEXT PRIMARY KEY, claims TEXT NOT NULL)
"""

# Until format 3, a row of `capacity` had for each resource its amount from each moment on. None is the configured one.
_Steps = list[tuple[float, float | None]]


def read_changes(stored: str) -> list[Change]:
    if stored.startswith("["):
        return json.decode(stored, type=list[Change])
    changes: list[Change] = []
    for resource, steps in json.decode(stored, type=dict[str, _Steps]).items():
        _add_steps(changes, resource, steps)
    return changes


def _add_steps(changes: list[Change], resource: str, steps: _Steps) -> None:
    """Steps do not say which requests made them, so this takes the reading under which no drop can get lost.

    Each drop becomes a change of its own. An amount that comes back after a drop is one change that lies beneath it.
    """
    # The places in `changes` of those that may yet come back, the highest amount first.
    beneath: list[int] = []
    ends = [*(time for time, _ in steps[1:]), None]
    for (start, amount), end in zip(steps, ends, strict=True):
        if amount is None:
            beneath = []
            continue
        beneath = [at for at in beneath if changes[at].amounts[resource] >= amount]
        if beneath and changes[beneath[-1]].amounts[resource] == amount:
            changes[beneath[-1]] = replace(changes[beneath[-1]], end=end)
        else:
            beneath.append(len(changes))
            changes.append(Change(f"{len(changes) + 1:x}", {resource: amount}, start, end))


def lease_of(message: Outgoing) -> str:
    """The domain, in `qos.net.<agent>.<key>.<domain>.<kind>`."""
    return message.subject.split(".")[4]


SCHEMA = Schema(
    "adapter",
    0x43427202,
    [
        Migration(_FORMAT_1),
        Migration(_FORMAT_2, partial(split_by_lease, lease_of=lease_of)),
        Migration(_FORMAT_3),
        Migration(_FORMAT_4),
    ],
)
