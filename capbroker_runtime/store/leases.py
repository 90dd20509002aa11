"""Who owns which partition or domain, among the processes that share a PostgreSQL store.

A process is a member for as long as it renews its row, by the database's clock. A lease names a member and an epoch,
and is free once that member has lapsed. Each transaction of a term first locks its leases and checks both, so a former
owner commits nothing, however long it was paused, and a successor begins only after the last commit before it.

Each of those transactions also raises the epoch, so an epoch that is lower than a member has seen it shows that the
store has gone back in time. That member, owner or not, ends the lease's term and leaves a mark in the store. The next
term catches up and removes the mark, and until then no member answers a read.
"""

import asyncio
import time
from collections.abc import Callable, Collection
from secrets import token_hex
from socket import gethostname
from typing import TYPE_CHECKING

from capbroker.nats.connection import CannotStart
from capbroker_runtime.errors import Deposed, StoreError
from capbroker_runtime.store.postgres import Postgres
from capbroker_runtime.store.tenure import Tenure, restoring_mark
from capbroker_runtime.telemetry.logs import log

if TYPE_CHECKING:
    from capbroker_runtime.store.connections import Connection

LEASE_S = 3.0
_RENEW_S = 0.5
# How long a read waits for the store to be checked and to catch up.
_READ_WAIT_S, _READ_POLL_S = 1.0, 0.02
# A former owner remembers what the store has lost, so the others leave its lease to it for this long.
_FIRST_REFUSAL_S = 1.5
# Takes an epoch past any that another member may have seen.
_LEAP = 10**9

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
_LOOK = f"""
SELECT ARRAY({_LIVE} ORDER BY joined_at), ARRAY(SELECT reader FROM positions WHERE reader = ANY(?)),
    ARRAY(SELECT (name, owner, epoch) FROM leases WHERE name = ANY(?))
"""
# This and the next fail while a table has no key, as it has none until a restored dump's rows are all in.
_ADD = """
INSERT INTO leases SELECT name, NULL, 0 FROM unnest(?::text[]) AS name WHERE name NOT IN (SELECT name FROM leases)
ON CONFLICT (name) DO NOTHING
"""
_MARK = f"""
WITH fallen AS (
    SELECT * FROM leases JOIN unnest(?::text[], ?::text[], ?::bigint[]) AS known (name, mark, seen) USING (name)
    WHERE epoch < seen FOR UPDATE OF leases
), marked AS (INSERT INTO positions SELECT mark, 0, 0 FROM fallen ON CONFLICT (reader) DO NOTHING)
UPDATE leases SET epoch = seen + {_LEAP} FROM fallen WHERE leases.name = fallen.name RETURNING leases.name, leases.epoch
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
        self._on_went_back = on_went_back
        self._member = ""
        self._sure_until = 0.0
        self._marks = {name: restoring_mark(name) for name in names}
        # The highest epoch that each lease is known to have had.
        self._seen = dict.fromkeys(names, 0)
        self._ever_held: set[str] = set()
        # The server on which the last look found nothing missing.
        self._sound_on: str | None = database.server
        self._behind_since: float | None = None
        database.before_read = self._require_sound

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
        self._member = f"{gethostname()}-{token_hex(4)}"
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
        members, owner_of, behind = await self._look()
        if self._member not in members:
            return set(), set()
        own = [name for name in self._names if owner_of[name] == self._member]
        free = [name for name in self._names if owner_of[name] not in members]
        if not self._evenly:
            if self._behind_since and time.monotonic() < self._behind_since + _FIRST_REFUSAL_S:
                free = [name for name in free if name in self._ever_held or name not in behind]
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
        self._ever_held.update(epochs)
        self._see(epochs)

        async def fence(connection: "Connection") -> None:
            if {row[0]: row[1] for row in await connection.fetch(_FENCE, list(epochs), member)} != epochs:
                raise Deposed("its leases have lapsed, or the store has gone back in time")

        def count_commit() -> None:
            epochs.update({name: epoch + 1 for name, epoch in epochs.items()})
            self._see(epochs)

        def is_held() -> bool:
            # A look may see a commit before its answer has come.
            is_latest = all(self._seen[name] <= epoch + 1 for name, epoch in epochs.items())
            return is_latest and self._member == member and self.is_member

        return Tenure(frozenset(epochs), self._database.fenced(fence, count_commit), is_held)

    async def release(self, names: Collection[str]) -> None:
        sql = "UPDATE leases SET owner = NULL WHERE name = ANY(?) AND owner = ?"
        await self._database.run(sql, list(names), self._member)

    async def _look(self) -> tuple[list[str], dict[str, str | None], set[str]]:
        """The members, each lease's owner, and the leases that have yet to catch up."""
        seen = dict(self._seen)  # A commit that ends during the look may be missing from it.
        try:
            [(members, marks, leases)] = await self._database.run(_LOOK, list(self._marks.values()), self._names)
            if len(leases) != len(self._names):
                self._sure_until = 0  # Joining anew puts them back.
                raise StoreError("some leases are missing")
        except StoreError:
            self._sound_on = None
            raise
        self._see({name: epoch for name, _, epoch in leases})
        fallen = [name for name, _, epoch in leases if epoch < seen[name]]
        behind = {*fallen, *(name for name, mark in self._marks.items() if mark in marks)}
        self._sound_on = None if behind else self._database.server
        self._behind_since = (self._behind_since or time.monotonic()) if behind else None
        if fallen:
            await self._mark(fallen)
        return members, {name: owner for name, owner, _ in leases}, behind

    async def _mark(self, names: list[str]) -> None:
        known = [self._marks[name] for name in names], [self._seen[name] for name in names]
        self._see({row[0]: row[1] for row in await self._database.run(_MARK, names, *known)})
        self._on_went_back()
        log.warning("the store has gone back in time, as after a promotion or a restore", leases=len(names))

    def _see(self, epochs: dict[str, int]) -> None:
        for name, epoch in epochs.items():
            self._seen[name] = max(self._seen[name], epoch)

    async def _require_sound(self) -> None:
        deadline = time.monotonic() + _READ_WAIT_S
        while self._sound_on != self._database.server:
            if time.monotonic() > deadline:
                raise StoreError("it may have gone back in time, and has yet to catch up")
            await asyncio.sleep(_READ_POLL_S)
