"""An operator's view of all commitments. It reads indexes alone, and never a record."""

import re
from collections.abc import Collection
from typing import NamedTuple

from capbroker_runtime.store.database import Database
from capbroker_schemas.commitment import State

# One that crosses domains has none in its own row, and a link for each.
_IN_DOMAIN = """(domain = ? OR domain = '' AND EXISTS (
    SELECT 1 FROM links WHERE links.commitment_id = commitments.commitment_id AND links.domain = ?
))"""


class Count(NamedTuple):
    total: int
    downgraded: int


class Entry(NamedTuple):
    created_at: float
    commitment_id: str
    # Whether it has ever lost a first choice.
    downgraded: bool


class StoreOverview:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def counts(self) -> dict[State, Count]:
        sql = "SELECT state, count(*), count(*) FILTER (WHERE downgraded) FROM commitments GROUP BY state"
        found = {state: Count(*counts) for state, *counts in await self._database.read(sql)}
        return {state: found.get(state, Count(0, 0)) for state in State}

    async def newest(
        self,
        states: Collection[State],
        limit: int,
        *,
        before: tuple[float, str] | None = None,
        in_id: Collection[str] = (),
        in_device: str = "",
        domain: str | None = None,
        only_downgraded: bool = False,
    ) -> list[Entry]:
        """An entry has one of `in_id` in its ID, or `in_device` in an address, in any case.

        Each address stands between spaces, so text with a space at both ends finds only a whole address.
        """
        texts = [("lower(commitment_id)", each) for each in in_id] + [("devices", in_device)] * bool(in_device)
        if not all(text.isprintable() for _, text in texts):
            return []
        has_text = " OR ".join(f"{column} LIKE ? ESCAPE '!'" for column, _ in texts)
        filters: list[tuple[object, str, tuple[object, ...]]] = [
            (before, "(created_at, commitment_id) < (?, ?)", before or ()),
            (only_downgraded, "downgraded", ()),
            (texts, f"({has_text})", tuple(_anywhere(text) for _, text in texts)),
            (domain, _IN_DOMAIN, (domain, domain)),
        ]
        where = "".join(f" AND {condition}" for is_set, condition, _ in filters if is_set)
        values = [value for is_set, _, values in filters if is_set for value in values]
        order = f"ORDER BY created_at DESC, commitment_id DESC LIMIT {limit:d}"
        # The index is in order within each state, so each gives its own first few.
        of_one = f"SELECT created_at, commitment_id, downgraded FROM commitments WHERE state = ?{where} {order}"
        of_all = " UNION ALL ".join(f"SELECT * FROM ({of_one}) AS {state}_ones" for state in states)
        rows = await self._database.read(f"{of_all} {order}", [each for s in states for each in (s.value, *values)])
        return [Entry(created_at, commitment_id, bool(downgraded)) for created_at, commitment_id, downgraded in rows]


def _anywhere(text: str) -> str:
    return "%" + re.sub("[!%_]", r"!\g<0>", text.lower()) + "%"
