"""The Commitment Repository: records, their history and the idempotency table, all written in one transaction."""

from collections import OrderedDict
from collections.abc import AsyncIterator, Collection, Sequence
from functools import partial
from secrets import token_hex

from msgspec import Struct, json

from broker.admission_controller import Remembered
from broker.batch import Batch, RequestKey
from broker.record import Record
from capbroker.database import SHARED_TABLES, Database, Row, Schema, Statement, persist, placeholders
from schemas.commitment import State

# The columns beside `record` repeat parts of it, so that nothing has to read every record to find a few.
# Keys begin with `created_at`, so that a commit's rows lie on a few pages, and not on one for each agent.
_FORMAT_1 = f"""
{SHARED_TABLES}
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

SCHEMA = Schema("Broker", application_id=0x43427201, migrations=[_FORMAT_1])

_RECENT, _RECENT_BYTES = 1024, 8192
_RECORD = json.Decoder(Record)
_SAVE_RECORD = f"""
INSERT INTO commitments VALUES ({placeholders(range(13))}) ON CONFLICT (commitment_id) DO UPDATE SET
    state = excluded.state, changed_at = excluded.changed_at, ended_at = excluded.ended_at, due_at = excluded.due_at,
    awaits_envelope = excluded.awaits_envelope, in_step = excluded.in_step, profile = excluded.profile,
    accepted_revision = excluded.accepted_revision, policy_revision = excluded.policy_revision, record = excluded.record
"""
_SAVE_REQUEST = """
INSERT INTO idempotency VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (created_at, commitment_id, verb, request_id)
DO UPDATE SET fingerprint = excluded.fingerprint, verdict = excluded.verdict, stray_at = excluded.stray_at
"""
_EXPECTATION = "ended_at, changed_at, in_step, profile, accepted_revision, policy_revision"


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
        # The records last committed. A command's result follows within moments, and then needs no read.
        self._recent: OrderedDict[str, Record] = OrderedDict()

    async def store_id(self) -> str:
        if rows := await self._database.read("SELECT store_id FROM identity"):
            return str(rows[0][0])
        await self._database.write([("INSERT INTO identity VALUES (?)", [(store_id := token_hex(8),)])])
        return store_id

    async def records(self, commitment_ids: Collection[str]) -> dict[str, Record]:
        found = {each: self._recent[each] for each in commitment_ids if each in self._recent}
        if ids := [each for each in commitment_ids if each not in found]:
            sql = f"SELECT commitment_id, record FROM commitments WHERE commitment_id IN ({placeholders(ids)})"
            found |= {row[0]: _RECORD.decode(row[1]) for row in await self._database.read(sql, ids)}
        return found

    async def remembered(self, keys: Collection[RequestKey]) -> dict[RequestKey, Remembered]:
        if not keys:
            return {}
        rows = await self._database.read(
            f"""
            WITH asked (id, verb, request_id) AS (VALUES {", ".join(["(?, ?, ?)"] * len(keys))})
            SELECT id, asked.verb, asked.request_id, fingerprint, verdict FROM asked CROSS JOIN idempotency AS known
            WHERE known.created_at IN (0, (SELECT created_at FROM commitments WHERE commitment_id = id))
                AND known.commitment_id = id AND known.verb = asked.verb AND known.request_id = asked.request_id
            ORDER BY known.created_at
            """,
            [part for key in keys for part in key],
        )
        return {RequestKey(*row[:3]): Remembered(row[3], row[4].encode()) for row in rows}

    async def commit(self, batch: Batch, *alongside: Statement) -> None:
        history = [(batch.records[row[0]].created_at, *row[:2], row.event.decode()) for row in batch.history]
        requests = []
        for key, row in batch.requests.items():
            # A request that met no commitment cannot be forgotten with one, so it carries its own date.
            record = batch.records.get(key.commitment_id)
            created_at, stray_at = (record.created_at, None) if record else (0, batch.now)
            requests.append((created_at, *key, row.fingerprint, row.verdict.decode(), stray_at))
        await self._database.write(
            [
                (_SAVE_RECORD, [_row(record) for record in batch.changed.values()]),
                ("INSERT INTO history VALUES (?, ?, ?, ?)", history),
                (_SAVE_REQUEST, requests),
                *alongside,
            ]
        )
        for commitment_id, record in batch.changed.items():
            self._recent.pop(commitment_id, None)
            if len(record.trajectory) <= _RECENT_BYTES:
                self._recent[commitment_id] = record
        while len(self._recent) > _RECENT:
            self._recent.popitem(last=False)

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
            "SELECT revision, event FROM commitments JOIN history USING (created_at, commitment_id)"
            " WHERE commitment_id = ? AND revision > ? ORDER BY revision LIMIT ?",
            [commitment_id, after, limit],
        )

    async def due(self, at: float, limit: int) -> list[str]:
        return await self._ids("due_at <= ? ORDER BY due_at LIMIT ?", [at, limit])

    async def next_due(self) -> float | None:
        rows = await self._database.read("SELECT min(due_at) FROM commitments WHERE due_at IS NOT NULL")
        return None if rows[0][0] is None else float(rows[0][0])

    async def live(self, domain: str, chunk: int, *, only_waiting: bool = False) -> AsyncIterator[list[Expectation]]:
        """A domain's live commitments, the oldest first, a few at a time."""
        sql = (
            f"SELECT created_at, commitment_id, {_EXPECTATION} FROM commitments"
            f" WHERE {'awaits_envelope' if only_waiting else 'ended_at IS NULL'} AND domain = ?"
            " AND (created_at, commitment_id) > (?, ?) ORDER BY created_at, commitment_id LIMIT ?"
        )
        after: Row = (0, "")
        while rows := await persist(partial(self._database.read, sql, [domain, *after, chunk])):
            yield [Expectation(*row[1:]) for row in rows]
            after = rows[-1][:2]

    async def expectations(self, domain: str, commitment_ids: Sequence[str]) -> list[Expectation]:
        among = f"domain = ? AND commitment_id IN ({placeholders(commitment_ids)})"
        sql = f"SELECT commitment_id, {_EXPECTATION} FROM commitments WHERE {among}"
        return [Expectation(*row) for row in await self._database.read(sql, [domain, *commitment_ids])]

    async def envelopes(self) -> list[bytes]:
        return [row[0].encode() for row in await self._database.read("SELECT envelope FROM envelopes")]

    async def save_envelope(self, domain: str, envelope: bytes) -> None:
        sql = "INSERT INTO envelopes VALUES (?, ?) ON CONFLICT (domain) DO UPDATE SET envelope = excluded.envelope"
        await self._database.write([(sql, [(domain, envelope.decode())])])

    async def forget(self, ended_before: float, limit: int) -> int:
        """Remove up to `limit` ended commitments with all that belongs to them, and as many stray requests."""
        read, limits = self._database.read, [ended_before, limit]
        ended = await read("SELECT created_at, commitment_id FROM commitments WHERE ended_at < ? LIMIT ?", limits)
        strays = await read(
            "SELECT commitment_id, verb, request_id FROM idempotency WHERE stray_at < ? LIMIT ?", limits
        )
        for _, commitment_id in ended:
            self._recent.pop(commitment_id, None)
        if ended or strays:
            tables = ("commitments", "history", "idempotency")
            stray = "created_at = 0 AND commitment_id = ? AND verb = ? AND request_id = ?"
            await self._database.write(
                [
                    *((f"DELETE FROM {table} WHERE created_at = ? AND commitment_id = ?", ended) for table in tables),
                    (f"DELETE FROM idempotency WHERE {stray}", strays),
                ]
            )
        return max(len(ended), len(strays))

    async def _ids(self, where: str, parameters: Row) -> list[str]:
        rows = await self._database.read(f"SELECT commitment_id FROM commitments WHERE {where}", parameters)
        return [row[0] for row in rows]


def _row(record: Record) -> Row:
    return (
        record.commitment_id,
        record.domain,
        record.created_at,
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
