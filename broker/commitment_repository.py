"""The Commitment Repository: records, their history and the idempotency table, all written in one transaction."""

from collections.abc import Collection, Sequence

from msgspec import Struct, json

from broker.admission_controller import Remembered
from broker.batch import Batch, RequestKey
from broker.record import Record
from capbroker.database import SHARED_TABLES, Database, Row, Schema, Statement, placeholders
from schemas.commitment import State

# The columns beside `record` repeat parts of it, so that nothing has to read every record to find a few.
_FORMAT_1 = f"""
{SHARED_TABLES}
CREATE TABLE commitments (
    commitment_id TEXT PRIMARY KEY,
    domain TEXT NOT NULL,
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
    domain, commitment_id, ended_at, changed_at, in_step, profile, accepted_revision, policy_revision
) WHERE ended_at IS NULL;
CREATE INDEX waiting ON commitments (domain, commitment_id) WHERE awaits_envelope;
CREATE INDEX due ON commitments (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX ended ON commitments (ended_at) WHERE ended_at IS NOT NULL;
CREATE TABLE history (
    commitment_id TEXT NOT NULL, revision BIGINT NOT NULL, event TEXT NOT NULL, PRIMARY KEY (commitment_id, revision)
);
CREATE TABLE idempotency (
    commitment_id TEXT NOT NULL,
    verb TEXT NOT NULL,
    request_id TEXT NOT NULL,
    fingerprint TEXT NOT NULL,
    verdict TEXT NOT NULL,
    stray_at DOUBLE PRECISION,
    PRIMARY KEY (commitment_id, verb, request_id)
);
CREATE INDEX strays ON idempotency (stray_at) WHERE stray_at IS NOT NULL;
CREATE TABLE envelopes (domain TEXT PRIMARY KEY, envelope TEXT NOT NULL)
"""

SCHEMA = Schema("Broker", application_id=0x43427201, migrations=[_FORMAT_1])

_RECORD = json.Decoder(Record)
_SAVE_RECORD = (
    f"INSERT INTO commitments VALUES ({placeholders(range(12))}) ON CONFLICT (commitment_id) DO UPDATE SET "
    + (
        ", ".join(
            f"{column} = excluded.{column}"
            for column in (
                *("state", "changed_at", "ended_at", "due_at", "awaits_envelope", "in_step"),
                *("profile", "accepted_revision", "policy_revision", "record"),
            )
        )
    )
)
_SAVE_REQUEST = (
    "INSERT INTO idempotency VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (commitment_id, verb, request_id)"
    " DO UPDATE SET fingerprint = excluded.fingerprint, verdict = excluded.verdict, stray_at = excluded.stray_at"
)
_EXPECTATION = (
    "SELECT commitment_id, ended_at, changed_at, in_step, profile, accepted_revision, policy_revision FROM commitments"
)


class Expectation(Struct, gc=False):
    """What the network should hold for a commitment: `profile` applied or, where that is None, a reservation."""

    commitment_id: str
    ended_at: float | None
    changed_at: float
    in_step: bool
    profile: str | None
    accepted_revision: int
    policy_revision: int


class CommitmentRepository:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def records(self, commitment_ids: Collection[str]) -> dict[str, Record]:
        ids = list(commitment_ids)
        sql = f"SELECT commitment_id, record FROM commitments WHERE commitment_id IN ({placeholders(ids)})"
        return {row[0]: _RECORD.decode(row[1]) for row in await self._database.read(sql, ids)} if ids else {}

    async def remembered(self, keys: Collection[RequestKey]) -> dict[RequestKey, Remembered]:
        if not keys:
            return {}
        rows = await self._database.read(
            f"WITH asked (commitment_id, verb, request_id) AS (VALUES {', '.join(['(?, ?, ?)'] * len(keys))})"
            " SELECT commitment_id, verb, request_id, fingerprint, verdict"
            " FROM asked CROSS JOIN idempotency USING (commitment_id, verb, request_id)",
            [part for key in keys for part in key],
        )
        return {RequestKey(*row[:3]): Remembered(row[3], row[4].encode()) for row in rows}

    async def commit(self, batch: Batch, *alongside: Statement) -> None:
        requests = [
            # A request that met no commitment cannot be forgotten with one, so it carries its own date.
            (*key, row.fingerprint, row.verdict.decode(), None if key.commitment_id in batch.records else batch.now)
            for key, row in batch.requests.items()
        ]
        await self._database.write(
            [
                (_SAVE_RECORD, [_row(record) for record in batch.changed.values()]),
                ("INSERT INTO history VALUES (?, ?, ?)", [(*row[:2], row.event.decode()) for row in batch.history]),
                (_SAVE_REQUEST, requests),
                *alongside,
            ]
        )

    async def page(self, agent: str | None, state: State | None, after: str, limit: int) -> list[str]:
        """IDs in order. An agent's all begin with its name and a dot, and "/" is the character after the dot."""
        first, last = (f"{agent}.", f"{agent}/") if agent else ("", "~")
        return await self._ids(
            "commitment_id > ? AND commitment_id < ? AND state = coalesce(?, state) ORDER BY commitment_id LIMIT ?",
            [max(after, first), last, state, limit],
        )

    async def history(self, commitment_id: str, after: int, limit: int) -> list[Row]:
        """Pairs of a revision and its event, as JSON."""
        return await self._database.read(
            "SELECT revision, event FROM history WHERE commitment_id = ? AND revision > ? ORDER BY revision LIMIT ?",
            [commitment_id, after, limit],
        )

    async def due(self, at: float, limit: int) -> list[str]:
        return await self._ids("due_at <= ? ORDER BY due_at LIMIT ?", [at, limit])

    async def next_due(self) -> float | None:
        rows = await self._database.read("SELECT min(due_at) FROM commitments WHERE due_at IS NOT NULL")
        return None if rows[0][0] is None else float(rows[0][0])

    async def live(self, domain: str, after: str, limit: int, *, only_waiting: bool) -> list[str]:
        which = "awaits_envelope" if only_waiting else "ended_at IS NULL"
        return await self._ids(
            f"{which} AND domain = ? AND commitment_id > ? ORDER BY commitment_id LIMIT ?", [domain, after, limit]
        )

    async def live_expectations(self, domain: str, after: str, limit: int) -> list[Expectation]:
        sql = (
            f"{_EXPECTATION} WHERE ended_at IS NULL AND domain = ? AND commitment_id > ? ORDER BY commitment_id LIMIT ?"
        )
        return [Expectation(*row) for row in await self._database.read(sql, [domain, after, limit])]

    async def expectations(self, domain: str, commitment_ids: Sequence[str]) -> list[Expectation]:
        sql = f"{_EXPECTATION} WHERE domain = ? AND commitment_id IN ({placeholders(commitment_ids)})"
        return [Expectation(*row) for row in await self._database.read(sql, [domain, *commitment_ids])]

    async def envelopes(self) -> list[bytes]:
        return [row[0].encode() for row in await self._database.read("SELECT envelope FROM envelopes")]

    async def save_envelope(self, domain: str, envelope: bytes) -> None:
        sql = "INSERT INTO envelopes VALUES (?, ?) ON CONFLICT (domain) DO UPDATE SET envelope = excluded.envelope"
        await self._database.write([(sql, [(domain, envelope.decode())])])

    async def forget(self, ended_before: float, limit: int) -> int:
        """Remove up to `limit` ended commitments with all that belongs to them, and as many stray requests."""
        ids = [(each,) for each in await self._ids("ended_at < ? LIMIT ?", [ended_before, limit])]
        strays = await self._database.read(
            "SELECT commitment_id, verb, request_id FROM idempotency WHERE stray_at < ? LIMIT ?", [ended_before, limit]
        )
        if ids or strays:
            tables = ("commitments", "history", "idempotency")
            await self._database.write(
                [
                    *((f"DELETE FROM {table} WHERE commitment_id = ?", ids) for table in tables),
                    ("DELETE FROM idempotency WHERE commitment_id = ? AND verb = ? AND request_id = ?", strays),
                ]
            )
        return max(len(ids), len(strays))

    async def _ids(self, where: str, parameters: Row) -> list[str]:
        rows = await self._database.read(f"SELECT commitment_id FROM commitments WHERE {where}", parameters)
        return [row[0] for row in rows]


def _row(record: Record) -> Row:
    return (
        record.commitment_id,
        record.domain,
        record.state.value,
        record.changed_at,
        record.ended_at,
        record.due_at,
        record.awaits_envelope,
        record.in_step,
        record.wanted.profiles[0] if record.started else None,
        record.accepted_revision,
        record.policy.revision if record.policy else 0,
        json.encode(record).decode(),
    )
