"""The tables of the Broker's store, format by format."""

import sqlite3

from broker.model.record import Record, load
from capbroker_runtime.bus.outbox import split_by_lease
from capbroker_runtime.bus.outgoing import Outgoing
from capbroker_runtime.bus.streams import LOG, PARTITIONS, partition_of
from capbroker_runtime.store.database import SHARED_FORMAT_1, SHARED_FORMAT_2, Migration, Schema
from capbroker_schemas.commitment import State

# The columns beside `record` repeat parts of it, so that nothing has to read every record to find a few.
# Keys begin with `created_at`, so that a commit's rows lie on a few pages, and not on one for each agent.
_FORMAT_1 = f"""
{SHARED_FORMAT_1}
CREATE TABLE commitments (
    commitment_id TEXT PRIMARY KEY,
    domain TEXT NOT NULL,
    created_at DOUBLE PRECISION NOT NULL,
    state TEXT NOT NULL,
    changed_at DOUBLE PRECISION NOT NULL,
    ended_at DOUBLE PRECISION,
    due_at DOUBLE PRECISION,
    awaits_envelope BOOLEAN NOT NULL,
    in_step BOOLEAN NOT NULL,
    profile TEXT,
    accepted_revision BIGINT NOT NULL,
    policy_revision BIGINT NOT NULL,
    record TEXT NOT NULL
);
CREATE INDEX live ON commitments (
    domain, created_at, commitment_id, ended_at, changed_at, in_step, profile, accepted_revision, policy_revision
) WHERE ended_at IS NULL;
CREATE INDEX waiting ON commitments (domain, created_at, commitment_id) WHERE awaits_envelope;
CREATE INDEX due ON commitments (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX ended ON commitments (ended_at) WHERE ended_at IS NOT NULL;
CREATE TABLE history (
    created_at DOUBLE PRECISION NOT NULL,
    commitment_id TEXT NOT NULL,
    revision BIGINT NOT NULL,
    event TEXT NOT NULL,
    PRIMARY KEY (created_at, commitment_id, revision)
);
CREATE TABLE idempotency (
    created_at DOUBLE PRECISION NOT NULL,
    commitment_id TEXT NOT NULL,
    verb TEXT NOT NULL,
    request_id TEXT NOT NULL,
    fingerprint TEXT NOT NULL,
    verdict TEXT NOT NULL,
    stray_at DOUBLE PRECISION,
    PRIMARY KEY (created_at, commitment_id, verb, request_id)
);
CREATE INDEX strays ON idempotency (stray_at) WHERE stray_at IS NOT NULL;
CREATE TABLE envelopes (domain TEXT PRIMARY KEY, envelope TEXT NOT NULL);
CREATE TABLE identity (store_id TEXT NOT NULL)
"""

# Each partition may now have an owner of its own. `envelopes.parts` has a bit for each that has reviewed the envelope.
# A commitment that crosses domains has '' for its `domain`, and a row in `links` for each of them.
_FORMAT_2 = f"""
{SHARED_FORMAT_2}
DROP INDEX live;
DROP INDEX due;
DROP INDEX ended;
ALTER TABLE commitments ADD COLUMN part INTEGER NOT NULL DEFAULT 0;
ALTER TABLE commitments ADD COLUMN downgraded BOOLEAN NOT NULL DEFAULT FALSE;
CREATE INDEX by_state ON commitments (state, created_at, commitment_id, downgraded, domain);
CREATE INDEX live ON commitments (
    domain, created_at, commitment_id, ended_at, changed_at, in_step, profile, accepted_revision, policy_revision, part
) WHERE ended_at IS NULL;
CREATE INDEX due ON commitments (due_at, part) WHERE due_at IS NOT NULL;
CREATE INDEX ended ON commitments (ended_at, part) WHERE ended_at IS NOT NULL;
CREATE TABLE links (
    created_at DOUBLE PRECISION NOT NULL,
    commitment_id TEXT NOT NULL,
    domain TEXT NOT NULL,
    part INTEGER NOT NULL,
    awaits_envelope BOOLEAN NOT NULL,
    ended_at DOUBLE PRECISION,
    changed_at DOUBLE PRECISION NOT NULL,
    in_step BOOLEAN NOT NULL,
    profile TEXT,
    accepted_revision BIGINT NOT NULL,
    policy_revision BIGINT NOT NULL,
    PRIMARY KEY (commitment_id, domain)
);
CREATE INDEX live_links ON links (domain, created_at, commitment_id) WHERE ended_at IS NULL;
CREATE INDEX waiting_links ON links (domain, created_at, commitment_id) WHERE awaits_envelope;
CREATE TABLE reviewed_envelopes (domain TEXT NOT NULL, envelope TEXT NOT NULL, parts INTEGER NOT NULL);
INSERT INTO reviewed_envelopes SELECT domain, envelope, {2**PARTITIONS - 1} FROM envelopes;
DROP TABLE envelopes;
ALTER TABLE reviewed_envelopes RENAME TO envelopes
"""


def lease_of(message: Outgoing) -> str:
    return str(partition_of(message.commitment_id))


def reader_of(partition: int) -> str:
    """Its name in the table of positions."""
    return f"{LOG} {partition}"


def is_downgraded(record: Record) -> bool:
    """The column stays true once this has been, so that an operator can find the commitment afterwards."""
    if record.terms.elastic:  # It was promised only its lowest mode.
        return record.starved_at is not None
    return (record.held and record.state is not State.ACTIVE) or not record.plan.is_best


def _fill_format_2(connection: sqlite3.Connection) -> None:
    connection.create_function("partition_of", 1, partition_of)
    connection.create_function("is_downgraded", 1, lambda record: is_downgraded(load(record)))
    connection.execute("UPDATE commitments SET part = partition_of(commitment_id), downgraded = is_downgraded(record)")
    connection.executemany(
        "INSERT INTO positions SELECT ?, sequence, time_ns FROM positions WHERE reader = ?",
        [(reader_of(partition), LOG) for partition in range(PARTITIONS)],
    )
    connection.execute("DELETE FROM positions WHERE reader = ?", [LOG])
    split_by_lease(connection, lease_of)


# A record has new fields, such as a pause, that an earlier release would drop. Older records are read as they are.
_FORMAT_3 = "UPDATE identity SET store_id = store_id"

# Events and verdicts are packed, and `editions` has the trajectories that they show and that have been replaced since.
# A record moves from `records` to `archive`, compressed, once it is final. Had it shrunk in its place, SQLite would
# not use the rest of its page again. `conversion.py` empties the old tables.
_FORMAT_4 = """
DROP INDEX by_state;
DROP INDEX live;
DROP INDEX waiting;
DROP INDEX due;
DROP INDEX ended;
DROP INDEX strays;
DROP INDEX IF EXISTS live_by_agent;
ALTER TABLE commitments RENAME TO old_commitments;
ALTER TABLE history RENAME TO old_history;
ALTER TABLE idempotency RENAME TO old_idempotency;
CREATE TABLE commitments (
    commitment_id TEXT PRIMARY KEY,
    domain TEXT NOT NULL,
    created_at DOUBLE PRECISION NOT NULL,
    state TEXT NOT NULL,
    changed_at DOUBLE PRECISION NOT NULL,
    ended_at DOUBLE PRECISION,
    due_at DOUBLE PRECISION,
    awaits_envelope BOOLEAN NOT NULL,
    in_step BOOLEAN NOT NULL,
    profile TEXT,
    accepted_revision BIGINT NOT NULL,
    policy_revision BIGINT NOT NULL,
    part INTEGER NOT NULL,
    downgraded BOOLEAN NOT NULL,
    devices TEXT
);
CREATE INDEX by_state ON commitments (state, created_at, commitment_id, downgraded, domain, devices);
CREATE INDEX live ON commitments (domain, created_at, commitment_id) WHERE ended_at IS NULL;
CREATE INDEX waiting ON commitments (domain, created_at, commitment_id) WHERE awaits_envelope;
CREATE INDEX due ON commitments (due_at, part) WHERE due_at IS NOT NULL;
CREATE INDEX ended ON commitments (ended_at, part) WHERE ended_at IS NOT NULL;
CREATE TABLE records (
    created_at DOUBLE PRECISION NOT NULL,
    commitment_id TEXT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (created_at, commitment_id)
);
CREATE TABLE history (
    created_at DOUBLE PRECISION NOT NULL,
    commitment_id TEXT NOT NULL,
    revision BIGINT NOT NULL,
    event BLOB NOT NULL,
    PRIMARY KEY (created_at, commitment_id, revision)
) WITHOUT ROWID;
CREATE TABLE idempotency (
    created_at DOUBLE PRECISION NOT NULL,
    commitment_id TEXT NOT NULL,
    verb TEXT NOT NULL,
    request_id TEXT NOT NULL,
    fingerprint TEXT NOT NULL,
    verdict BLOB NOT NULL,
    stray_at DOUBLE PRECISION,
    PRIMARY KEY (created_at, commitment_id, verb, request_id)
) WITHOUT ROWID;
CREATE INDEX strays ON idempotency (stray_at) WHERE stray_at IS NOT NULL;
CREATE TABLE editions (
    created_at DOUBLE PRECISION NOT NULL,
    commitment_id TEXT NOT NULL,
    digest BLOB NOT NULL,
    trajectory BLOB NOT NULL,
    PRIMARY KEY (created_at, commitment_id, digest)
);
CREATE TABLE archive (
    created_at DOUBLE PRECISION NOT NULL,
    commitment_id TEXT NOT NULL,
    compressed BLOB NOT NULL,
    PRIMARY KEY (created_at, commitment_id)
)
"""

SCHEMA = Schema(
    "Broker",
    0x43427201,
    [Migration(_FORMAT_1), Migration(_FORMAT_2, _fill_format_2), Migration(_FORMAT_3), Migration(_FORMAT_4)],
)
