"""The Commitment Repository: records, their history and the idempotency table, all written in one transaction."""

import zlib
from collections import OrderedDict
from collections.abc import AsyncIterator, Collection, Iterator, Mapping, Sequence
from functools import partial

from msgspec import Struct, json
from msgspec.structs import replace

from broker.model.link import Link
from broker.model.outline import addresses_of
from broker.model.packing import stray_verdict
from broker.model.record import Record, load
from broker.model.snapshot import digest_of
from broker.rules.admission_controller import Remembered
from broker.rules.batch import Batch, RequestKey
from broker.store.history import History
from broker.store.store_format import is_downgraded
from capbroker_runtime.bus.streams import ALL_PARTITIONS, partition_of
from capbroker_runtime.store.database import Database, Row, Statement, persist, placeholders
from capbroker_schemas.commitment import State

_RECENT, _RECENT_BYTES = 1024, 8192
_SAVE_COMMITMENT = f"""
INSERT INTO commitments VALUES ({placeholders(range(15))}) ON CONFLICT (commitment_id) DO UPDATE SET
    state = excluded.state, changed_at = excluded.changed_at, ended_at = excluded.ended_at, due_at = excluded.due_at,
    awaits_envelope = excluded.awaits_envelope, in_step = excluded.in_step, profile = excluded.profile,
    accepted_revision = excluded.accepted_revision, policy_revision = excluded.policy_revision,
    created_at = excluded.created_at, domain = excluded.domain,
    downgraded = commitments.downgraded OR excluded.downgraded,
    devices = coalesce(excluded.devices, commitments.devices)
"""
_FIND_RECORD = """
SELECT commitment_id, record, compressed FROM commitments
LEFT JOIN records USING (created_at, commitment_id) LEFT JOIN archive USING (created_at, commitment_id)
WHERE commitment_id = ?
"""
_SAVE_RECORD = """
INSERT INTO records VALUES (?, ?, ?) ON CONFLICT (created_at, commitment_id) DO UPDATE SET record = excluded.record
"""
_ARCHIVE = """
INSERT INTO archive VALUES (?, ?, ?)
ON CONFLICT (created_at, commitment_id) DO UPDATE SET compressed = excluded.compressed
"""
_SAVE_LINK = f"""
INSERT INTO links VALUES ({placeholders(range(11))}) ON CONFLICT (commitment_id, domain) DO UPDATE SET
    awaits_envelope = excluded.awaits_envelope, ended_at = excluded.ended_at, changed_at = excluded.changed_at,
    in_step = excluded.in_step, profile = excluded.profile, accepted_revision = excluded.accepted_revision,
    policy_revision = excluded.policy_revision
"""
_SAVE_REQUEST = """
INSERT INTO idempotency VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (created_at, commitment_id, verb, request_id)
DO UPDATE SET fingerprint = excluded.fingerprint, verdict = excluded.verdict, stray_at = excluded.stray_at
"""
_REQUEST = "commitment_id, verb, request_id, fingerprint, created_at"
_IS_REQUEST = "created_at = ? AND commitment_id = ? AND verb = ? AND request_id = ?"
_FIND_REQUEST = f"SELECT {_REQUEST}, verdict, NULL FROM idempotency WHERE {_IS_REQUEST}"
_FIND_OLD_REQUEST = f"SELECT {_REQUEST}, NULL, verdict FROM old_idempotency WHERE {_IS_REQUEST}"
_TABLES = ["commitments", "links", "records", "archive", "editions", "history", "idempotency"]
_TABLES += ["old_history", "old_idempotency"]
_EXPECTATION = "ended_at, changed_at, in_step, profile, accepted_revision, policy_revision"
# A commitment in one domain costs one row, which holds its expectation too. One that crosses has them in `links`.
_EXPECTING = ("commitments", "links")


class Expectation(Struct, gc=False):
    """What a domain should hold for a commitment: `profile` applied or, where that is None, a reservation.

    With `ended_at` it should hold nothing, though the commitment may go on elsewhere.
    """

    commitment_id: str
    ended_at: float | None
    changed_at: float
    in_step: bool
    profile: str | None
    accepted_revision: int
    policy_revision: int


class CommitmentRepository:
    """Anyone can read a record or a history. All else concerns the partitions whose owner has made this object."""

    def __init__(self, database: Database, partitions: frozenset[int] = ALL_PARTITIONS) -> None:
        self._database = database
        self.partitions = partitions
        self._is_own = f"part IN ({', '.join(map(str, sorted(partitions)))})"
        self._bits = sum(1 << each for each in partitions)
        # The records last committed. A command's result follows within moments, and then needs no read.
        self._recent: OrderedDict[str, Record] = OrderedDict()
        self._may_have_old_requests = True

    async def records(self, commitment_ids: Collection[str]) -> dict[str, Record]:
        found = {each: self._recent[each] for each in commitment_ids if each in self._recent}
        if keys := [(each,) for each in commitment_ids if each not in found]:
            rows = await self._database.look_up(_FIND_RECORD, keys)
            found |= {row[0]: load(row[1]) if row[1] else _unarchived(row[0], row[2]) for row in rows}
        return found

    async def remembered(
        self, keys: Collection[RequestKey], records: Mapping[str, Record]
    ) -> dict[RequestKey, Remembered]:
        """A request is filed under its commitment's `created_at`, or under 0 if it met none. The first prevails."""
        if not keys:
            return {}
        filed: list[Row] = [(0, *key) for key in keys]
        filed += [(record.created_at, *key) for key in keys if (record := records.get(key.commitment_id))]
        found = {}
        for *key, fingerprint, created_at, packed, old in await self._requests(filed):
            if old:
                verdict = old.encode()
            elif created_at:
                verdict = await History(records[key[0]], self._look_up).verdict(packed)
            else:
                verdict = stray_verdict(packed)
            found[RequestKey(*key)] = Remembered(fingerprint, verdict)
        return found

    async def commit(self, batch: Batch, *alongside: Statement) -> None:
        history = [(batch.records[row[0]].created_at, *row) for row in batch.history]
        requests = []
        for key, row in batch.requests.items():
            # A request that met no commitment cannot be forgotten with one, so it carries its own date.
            record = batch.records.get(key.commitment_id)
            created_at, stray_at = (record.created_at, None) if record else (0, batch.now)
            requests.append((created_at, *key, *row, stray_at))
        changed = batch.changed.values()
        final = {record.commitment_id: record for record in changed if record.is_final}
        await self._database.write(
            [
                (_SAVE_COMMITMENT, [_row(record, batch) for record in changed]),
                (_SAVE_LINK, [row for record in changed if record.crosses for row in _links(record)]),
                (
                    _SAVE_RECORD,
                    [(*_key(each), json.encode(each).decode()) for each in changed if each.commitment_id not in final],
                ),
                (_ARCHIVE, [(*_key(each), compressed(each)) for each in final.values()]),
                ("DELETE FROM records WHERE created_at = ? AND commitment_id = ?", [*map(_key, final.values())]),
                ("INSERT INTO editions VALUES (?, ?, ?, ?) ON CONFLICT DO NOTHING", [*map(_edition, batch.replaced)]),
                ("INSERT INTO history VALUES (?, ?, ?, ?)", history),
                (_SAVE_REQUEST, requests),
                *alongside,
            ]
        )
        for commitment_id, record in batch.changed.items():
            self._recent.pop(commitment_id, None)
            if len(record.trajectory) <= _RECENT_BYTES and commitment_id not in final:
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

    async def history(self, commitment_id: str, after: int, limit: int) -> list[tuple[int, bytes]]:
        """Pairs of a revision and its event, as JSON."""
        record = (await self.records([commitment_id])).get(commitment_id)
        return await History(record, self._database.read).events(after, limit) if record else []

    async def due(self, at: float, limit: int) -> list[str]:
        return await self._ids(f"due_at <= ? AND {self._is_own} ORDER BY due_at LIMIT ?", [at, limit])

    async def next_due(self) -> float | None:
        sql = f"SELECT due_at FROM commitments WHERE due_at IS NOT NULL AND {self._is_own} ORDER BY due_at LIMIT 1"
        return next((float(row[0]) for row in await self._database.read(sql)), None)

    async def live(self, domain: str, chunk: int, *, only_waiting: bool = False) -> AsyncIterator[list[Expectation]]:
        """A domain's live commitments, a few at a time."""
        for table in _EXPECTING:
            sql = (
                f"SELECT created_at, commitment_id, {_EXPECTATION} FROM {table}"
                f" WHERE {'awaits_envelope' if only_waiting else 'ended_at IS NULL'} AND domain = ? AND {self._is_own}"
                " AND (created_at, commitment_id) > (?, ?) ORDER BY created_at, commitment_id LIMIT ?"
            )
            after: Row = (0, "")
            while rows := await persist(partial(self._database.read, sql, [domain, *after, chunk])):
                yield [Expectation(*row[1:]) for row in rows]
                after = rows[-1][:2]

    async def expectations(self, domain: str, commitment_ids: Sequence[str]) -> list[Expectation]:
        among = f"domain = ? AND commitment_id IN ({placeholders(commitment_ids)})"
        sql = " UNION ALL ".join(
            f"SELECT commitment_id, {_EXPECTATION} FROM {each} WHERE {among}" for each in _EXPECTING
        )
        return [Expectation(*row) for row in await self._database.read(sql, [domain, *commitment_ids] * 2)]

    async def envelopes(self) -> list[bytes]:
        """The last that any partition has reviewed."""
        return [row[0].encode() for row in await self._database.read("SELECT envelope FROM envelopes")]

    async def reviewed(self, domain: str) -> list[bytes]:
        """The last envelopes that these partitions have reviewed, or none if one of them has reviewed nothing."""
        sql = "SELECT parts & ?, envelope FROM envelopes WHERE domain = ?"
        rows = [row for row in await self._database.read(sql, [self._bits, domain]) if row[0]]
        return [row[1].encode() for row in rows] if sum(row[0] for row in rows) == self._bits else []

    async def save_reviewed(self, domain: str, envelope: bytes) -> None:
        bits = self._bits
        await self._database.write(
            [
                ("UPDATE envelopes SET parts = parts & ? WHERE domain = ? AND parts & ? > 0", [(~bits, domain, bits)]),
                ("DELETE FROM envelopes WHERE domain = ? AND parts = 0", [(domain,)]),
                ("INSERT INTO envelopes VALUES (?, ?, ?)", [(domain, envelope.decode(), bits)]),
            ]
        )

    async def forget(self, ended_before: float, limit: int) -> int:
        """Remove up to `limit` ended commitments with all that belongs to them, and as many stray requests."""
        read, limits = self._database.read, [ended_before, limit]
        ended = await read(
            f"SELECT created_at, commitment_id FROM commitments WHERE ended_at < ? AND {self._is_own} LIMIT ?", limits
        )
        strays = await read(
            "SELECT commitment_id, verb, request_id FROM idempotency WHERE stray_at < ? LIMIT ?", limits
        )
        for _, commitment_id in ended:
            self._recent.pop(commitment_id, None)
        if ended or strays:
            stray = "created_at = 0 AND commitment_id = ? AND verb = ? AND request_id = ? AND stray_at < ?"
            await self._database.write(
                [
                    *((f"DELETE FROM {table} WHERE created_at = ? AND commitment_id = ?", ended) for table in _TABLES),
                    (f"DELETE FROM idempotency WHERE {stray}", [(*row, ended_before) for row in strays]),
                ]
            )
        return max(len(ended), len(strays))

    async def _requests(self, keys: list[Row]) -> list[Row]:
        """After an upgrade, some may not have been converted yet. A newer row comes after an older."""
        look_up = self._database.look_up
        if self._may_have_old_requests:
            self._may_have_old_requests = bool(await look_up("SELECT 1 FROM old_idempotency LIMIT 1", [()]))
        # A row only ever moves from the old table to the new, so in this order none is missed.
        old = await look_up(_FIND_OLD_REQUEST, keys) if self._may_have_old_requests else []
        return sorted([*old, *await look_up(_FIND_REQUEST, keys)], key=lambda row: row[4])

    async def _look_up(self, sql: str, key: Row) -> list[Row]:
        return await self._database.look_up(sql, [key])

    async def _ids(self, where: str, parameters: Row) -> list[str]:
        rows = await self._database.read(f"SELECT commitment_id FROM commitments WHERE {where}", parameters)
        return [row[0] for row in rows]


def _key(record: Record) -> tuple[float, str]:
    return record.created_at, record.commitment_id


def compressed(record: Record) -> bytes:
    deflate = zlib.compressobj(level=1, wbits=11, memLevel=4)  # Setting up a larger one would double the time.
    return deflate.compress(json.encode(replace(record, commitment_id=""))) + deflate.flush()


def _unarchived(commitment_id: str, stored: bytes) -> Record:
    return replace(load(zlib.decompress(stored)), commitment_id=commitment_id)


def _edition(record: Record) -> Row:
    return *_key(record), digest_of(record.trajectory), bytes(record.trajectory)


def _row(record: Record, batch: Batch) -> Row:
    link = record.link
    return (
        record.commitment_id,
        "" if record.crosses else link.domain,
        record.created_at,
        str(record.state),
        record.changed_at,
        record.ended_at,
        batch.due_at[record.commitment_id],
        record.awaits_envelope,
        *_expected(record, link),
        partition_of(record.commitment_id),
        is_downgraded(record),
        addresses_of(record.trajectory) if record.commitment_id in batch.rewritten else None,
    )


def _links(record: Record) -> Iterator[Row]:
    key, part = (record.created_at, record.commitment_id), partition_of(record.commitment_id)
    for domain, link in record.links.items():
        is_live = record.ended_at is None and (record.needs(link) or record.plan.first_in(domain) is not None)
        awaits_envelope, ended_at = (record.awaits_envelope, None) if is_live else (False, record.changed_at)
        yield *key, domain, part, awaits_envelope, ended_at, record.changed_at, *_expected(record, link)


def _expected(record: Record, link: Link) -> tuple[bool, str | None, int, int]:
    profile = record.wanted.profiles[0] if record.runs_in(link) else None
    # One that waits in a queue holds nothing, which is no drift.
    return (
        link.in_step and not record.window,
        profile,
        link.accepted_revision,
        link.policy.revision if link.policy else 0,
    )
