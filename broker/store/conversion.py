"""Brings the rows of a store from before format 4 into their present shape."""

from functools import partial

from broker.model.outline import addresses_of
from broker.model.packing import Editions, verbatim
from broker.model.record import load
from broker.store.commitment_repository import CommitmentRepository, compressed
from capbroker_runtime.store.database import Database, Row, Statement, placeholders
from capbroker_runtime.store.migration import convert_rows

_KEPT = """commitment_id, domain, created_at, state, changed_at, ended_at, due_at, awaits_envelope, in_step, profile,
accepted_revision, policy_revision, part, downgraded"""
# Each table's key, and the rest of its columns with the message last.
_MESSAGES = {
    "history": (["created_at", "commitment_id", "revision"], ["event"]),
    "idempotency": (["created_at", "commitment_id", "verb", "request_id"], ["fingerprint", "stray_at", "verdict"]),
}


async def convert_records(database: Database) -> None:
    """The Broker can answer once this is done."""
    await convert_rows(database, "commitments", "commitment_id, record", "old_commitments", _records, ["commitment_id"])


async def convert_messages(database: Database, *, gently: bool = False) -> None:
    """This takes far longer, so it runs beside the Broker's work. Until it is done, reads look in both tables."""
    for table, (key, rest) in _MESSAGES.items():
        columns = ", ".join([*key, *rest])
        convert = partial(_messages, database, table, columns)
        await convert_rows(database, table, columns, f"old_{table}", convert, key, gently=gently)


async def _messages(database: Database, table: str, columns: str, rows: list[Row]) -> list[Statement]:
    records = await CommitmentRepository(database).records({row[1] for row in rows})
    editions = {(each.created_at, each.commitment_id): Editions(each) for each in records.values()}
    pack = Editions.pack_event if table == "history" else Editions.pack_verdict

    def packed(row: Row) -> Row:
        own, body = editions.get((row[0], row[1])), row[-1].encode()
        return *row[:-1], pack(own, body) if own else verbatim(body)

    key = _MESSAGES[table][0]
    where = " AND ".join(f"{each} = ?" for each in key)
    return [
        (
            f"INSERT INTO {table} ({columns}) VALUES ({placeholders(rows[0])}) ON CONFLICT DO NOTHING",
            [*map(packed, rows)],
        ),
        (f"DELETE FROM old_{table} WHERE {where}", [row[: len(key)] for row in rows]),
    ]


async def _records(rows: list[Row]) -> list[Statement]:
    records = [load(row[1]) for row in rows]
    # Each row is made from the old one, so nothing is made once that has gone.
    from_old = "FROM old_commitments WHERE commitment_id = ? ON CONFLICT DO NOTHING"
    return [
        (
            f"INSERT INTO commitments SELECT {_KEPT}, ? {from_old}",
            [(addresses_of(each.trajectory), each.commitment_id) for each in records],
        ),
        (
            f"INSERT INTO records SELECT created_at, commitment_id, record {from_old}",
            [(each.commitment_id,) for each in records if not each.is_final],
        ),
        (
            f"INSERT INTO archive SELECT created_at, commitment_id, ? {from_old}",
            [(compressed(each), each.commitment_id) for each in records if each.is_final],
        ),
        ("DELETE FROM old_commitments WHERE commitment_id = ?", [(each.commitment_id,) for each in records]),
    ]
