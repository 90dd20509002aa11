"""Who owns which partition or domain, among the processes that share a PostgreSQL store.

A process is a member for as long as it renews its row, by the database's clock. A lease names a member and an epoch,
and is free once that member has lapsed. Each transaction of a term first locks its leases and checks both, so a former
owner commits nothing, however long it was paused, and a successor begins only after the last commit before it.
"""

import asyncio
import time
from collections.abc import Callable, Collection
from functools import partial
from secrets import token_hex
from socket import gethostname
from typing import TYPE_CHECKING

from capbroker_runtime.errors import Deposed, StoreError
from capbroker_runtime.store.postgres import Postgres
from capbroker_runtime.store.tenure import Tenure
from capbroker_runtime.telemetry.logs import log

if TYPE_CHECKING:
    from capbroker_runtime.store.postgres import Connection

LEASE_S = 3.0
_RENEW_S = 0.5

_UNTIL = f"clock_timestamp() + interval '{LEASE_S} s'"
_LIVE = "SELECT member FROM members WHERE until > clock_timestamp()"
_TAKE = f"""
UPDATE leases SET owner = ?, epoch = epoch + 1 WHERE name IN (
    SELECT name FROM leases WHERE name = ANY(?) AND (owner = ? OR owner IS NULL OR owner NOT IN ({_LIVE}))
    FOR UPDATE SKIP LOCKED
) RETURNING name, epoch
"""
_FENCE = f"""
SELECT name, epoch FROM leases WHERE name = ANY($1) AND owner = $2 AND owner IN ({_LIVE}) FOR SHARE OF leases
"""


class Leases:
    def __init__(self, database: Postgres, names: Collection[str], evenly: bool) -> None:
        """With `evenly`, the members even out their shares. Without it, whoever has a lease keeps it."""
        self._database = database
        self._names = list(names)
        self._evenly = evenly
        self._member = ""
        self._sure_until = 0.0

    @property
    def is_member(self) -> bool:
        """Turns false before the database would let anyone else take over."""
        return time.monotonic() < self._sure_until

    async def join(self) -> None:
        """Always under a new name, so that what has lapsed stays lost."""
        run, began = self._database.run, time.monotonic()
        await run("INSERT INTO leases SELECT unnest(?::text[]), NULL, 0 ON CONFLICT DO NOTHING", sorted(self._names))
        await run("DELETE FROM members WHERE until < clock_timestamp() OR member = ?", self._member)
        self._member = f"{gethostname()}-{token_hex(4)}"
        await run(f"INSERT INTO members VALUES (?, clock_timestamp(), {_UNTIL})", self._member)
        self._sure_until = began + LEASE_S

    async def leave(self) -> None:
        self._sure_until = 0
        await self._database.run("DELETE FROM members WHERE member = ?", self._member)

    async def keep_renewed(self, can_work: Callable[[], bool]) -> None:
        """A member that cannot work lets its leases lapse, for one that can."""
        renew = f"UPDATE members SET until = {_UNTIL} WHERE member = ? AND until > clock_timestamp() RETURNING 1"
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
                is_failing = False
            except (StoreError, TimeoutError) as error:
                if not is_failing:
                    log.error("cannot renew the leases; retrying", reason=str(error) or "no answer")
                is_failing = True

    async def share(self) -> tuple[set[str], set[str]]:
        """The leases that this member has, and those that it should have."""
        [(members, names, owners)] = await self._database.run(
            f"SELECT ARRAY({_LIVE} ORDER BY joined_at), array_agg(name), array_agg(owner) FROM leases"
        )
        if self._member not in members:
            return set(), set()
        owner_of = dict(zip(names, owners, strict=True))
        own = [name for name in self._names if owner_of[name] == self._member]
        free = [name for name in self._names if owner_of[name] not in members]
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
        database = self._database.fenced(partial(_check, member, epochs))
        return Tenure(frozenset(epochs), database, lambda: self._member == member and self.is_member)

    async def release(self, names: Collection[str]) -> None:
        sql = "UPDATE leases SET owner = NULL WHERE name = ANY(?) AND owner = ?"
        await self._database.run(sql, list(names), self._member)


async def _check(member: str, epochs: dict[str, int], connection: "Connection") -> None:
    if {row[0]: row[1] for row in await connection.fetch(_FENCE, list(epochs), member)} != epochs:
        raise Deposed("its leases have lapsed")
