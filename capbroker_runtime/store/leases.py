"""Who owns which partition or domain, among the processes that share a PostgreSQL store.

A process is a member for as long as it renews its row, by the database's clock. A lease names a member and an epoch,
and is free once that member has lapsed. Each transaction of a term first locks its leases and checks both, so a former
owner commits nothing, however long it was paused, and a successor begins only after the last commit before it.
Each also raises the epochs, by which rewinds.py tells a store that has gone back in time.
"""

import asyncio
import time
from collections.abc import Callable, Collection
from functools import partial
from itertools import count
from secrets import token_hex
from socket import gethostname
from typing import TYPE_CHECKING

from capbroker.nats.connection import CannotStart
from capbroker_runtime.errors import Deposed, StoreError
from capbroker_runtime.store.postgres import Postgres
from capbroker_runtime.store.rewinds import LEASES, Commits, Lease, Rewinds
from capbroker_runtime.store.tenure import Tenure
from capbroker_runtime.telemetry.logs import log

if TYPE_CHECKING:
    from capbroker_runtime.store.connections import Connection

LEASE_S = 3.0
_RENEW_S = 0.5
# After a failover, a former owner may remember what the store has lost. The others leave it its leases for this long.
_FIRST_REFUSAL_S = 1.5

_UNTIL = f"clock_timestamp() + interval '{LEASE_S} s'"
# A renewal by a clock that has since been set back must not keep a dead member's leases.
_IS_LIVE = f"until > clock_timestamp() AND until < {_UNTIL} + interval '{LEASE_S} s'"
_LIVE = f"SELECT member FROM members WHERE {_IS_LIVE}"
_TAKE = f"""
UPDATE leases SET owner = ?, epoch = epoch + 1 WHERE name IN (
    SELECT name FROM leases WHERE name = ANY(?) AND (owner = ? OR owner IS NULL OR owner NOT IN ({_LIVE}))
    FOR UPDATE SKIP LOCKED
) RETURNING name, epoch
"""
_FENCE = f"""
UPDATE leases SET epoch = epoch + 1 WHERE name = ANY($1) AND owner = $2 AND owner IN ({_LIVE}) RETURNING name, epoch - 1
"""
_LOOK = f"SELECT ARRAY({_LIVE} ORDER BY joined_at), ARRAY({LEASES})"
# This fails while the table has no key, and a dump that is being restored gets its keys after all of its rows.
_ADD = """
INSERT INTO leases SELECT name, NULL, 0 FROM unnest(?::text[]) AS name WHERE name NOT IN (SELECT name FROM leases)
ON CONFLICT (name) DO NOTHING
"""
# PostgreSQL ends a transaction that is idle, but not one whose client fell silent halfway through a batch of rows.
_EVICT = f"""
SELECT pg_terminate_backend(pid) FROM pg_stat_activity
WHERE (datname, usename, application_name) = (current_database(), current_user, current_setting('application_name'))
    AND backend_xid IS NOT NULL AND wait_event = 'ClientRead' AND state_change < now() - interval '{LEASE_S} s'
"""


class Leases:
    def __init__(
        self, database: Postgres, names: Collection[str], evenly: bool, on_went_back: Callable[[], None] = lambda: None
    ) -> None:
        """With `evenly`, the members even out their shares. Without it, whoever has a lease keeps it."""
        self._database = database
        self._names = list(names)
        self._evenly = evenly
        self._member = ""
        self._sure_until = 0.0
        self._process = f"{gethostname()}-{token_hex(4)}"
        self._joins = count(1)
        self.rewinds = Rewinds(database, names, on_went_back)

    @property
    def is_member(self) -> bool:
        """Turns false before the database would let anyone else take over."""
        return time.monotonic() < self._sure_until

    async def join(self) -> None:
        """Always under a new name, so that what has lapsed stays lost."""
        run, began = self._database.run, time.monotonic()
        await run(_ADD, sorted(self._names))
        [(version,)] = await run("SELECT max(version) FROM format")
        if version != len(self._database.schema.migrations):
            raise CannotStart(f"the store {self._database.shown} now has format {version}; start the service again")
        await run(f"DELETE FROM members WHERE NOT ({_IS_LIVE}) OR member = ?", self._member)
        self._member = f"{self._process}-{next(self._joins)}"
        await run(f"INSERT INTO members VALUES (?, clock_timestamp(), {_UNTIL})", self._member)
        self._sure_until = began + LEASE_S

    async def leave(self) -> None:
        self._sure_until = 0
        await self._database.run("DELETE FROM members WHERE member = ?", self._member)

    async def keep_renewed(self, can_work: Callable[[], bool]) -> None:
        """A member that cannot work lets its leases lapse, for one that can."""
        renew = f"UPDATE members SET until = {_UNTIL} WHERE member = ? AND {_IS_LIVE} RETURNING 1"
        is_failing = False
        while True:
            await asyncio.sleep(_RENEW_S)
            if not can_work():
                continue
            began = time.monotonic()
            try:
                async with asyncio.timeout(LEASE_S):
                    if self.is_member and await self._database.run(renew, self._member):
                        self._sure_until = began + LEASE_S
                    else:
                        self._sure_until = 0
                        await self.join()
                        log.warning("the leases had lapsed; joined anew", member=self._member)
                    await self._database.run(_EVICT)
                is_failing = False
            except (StoreError, TimeoutError) as error:
                if not is_failing:
                    log.error("cannot renew the leases; retrying", reason=str(error) or "no answer")
                is_failing = True

    async def share(self) -> tuple[set[str], set[str]]:
        """The leases that this member has, and those that it should have."""
        members, owner_of = await self._look()
        if self._member not in members:
            return set(), set()
        own = [name for name in self._names if owner_of[name] == self._member]
        free = [name for name in self._names if owner_of[name] not in members]
        if time.monotonic() < self.rewinds.upset_at + _FIRST_REFUSAL_S:
            free = [name for name in free if (owner_of[name] or self._process).startswith(self._process)]
        if not self._evenly:
            return set(own), {*own, *free}
        rank, (quota, left_over) = members.index(self._member), divmod(len(self._names), len(members))
        first = rank * len(free) // len(members)  # So that members who look together reach for different leases.
        return set(own), set([*own, *free[first:], *free[:first]][: quota + (rank < left_over)])

    async def take(self, names: Collection[str]) -> Tenure | None:
        """Those that can be had. Even its own get a new epoch, which fences the term that held them before."""
        member = self._member
        epochs = {name: epoch for name, epoch in await self._database.run(_TAKE, member, list(names), member)}  # noqa: C416
        if not epochs:
            return None
        commits = Commits(member, epochs)

        def is_held() -> bool:
            # A look may see a commit before its answer has come.
            is_latest = all(self.rewinds.seen[name] <= epoch + 1 for name, epoch in commits.epochs.items())
            return is_latest and self._member == member and self.is_member

        database = self._database.fenced(partial(_check, commits), self.rewinds.follow(commits))
        return Tenure(frozenset(epochs), database, is_held, is_shared=True)

    async def release(self, names: Collection[str]) -> None:
        sql = "UPDATE leases SET owner = NULL WHERE name = ANY(?) AND owner = ?"
        await self._database.run(sql, list(names), self._member)

    async def _look(self) -> tuple[list[str], dict[str, str | None]]:
        """The members, and each lease's owner."""
        while True:
            seen = dict(self.rewinds.seen)  # A commit that ends during the look may be missing from it.
            try:
                [(members, rows)] = await self._database.run(_LOOK, self._names)
                if len(rows) < len(self._names):
                    self._sure_until = 0  # Joining anew puts them back.
                    raise StoreError("some leases are missing")
            except StoreError:
                self.rewinds.doubt()
                raise
            leases = {row[0]: Lease(*row) for row in rows}
            if await self.rewinds.check(leases, seen):
                return members, {name: each.owner for name, each in leases.items()}


async def _check(commits: Commits, connection: "Connection") -> None:
    found = await connection.fetch(_FENCE, list(commits.epochs), commits.member)
    if {row[0]: row[1] for row in found} != commits.epochs:
        raise Deposed("its leases have lapsed, or the store has gone back in time")
