"""Notices a shared store that has gone back in time, as after a promotion or a restore, and has it caught up.

Each commit raises the epoch of its leases, so an epoch that is lower than a member has seen it gives the loss away.
That member, owner or not, marks the lease and takes its epoch far ahead, which ends its term. If the owner still
remembers the lost commits, it writes them again, and nothing is lost. Otherwise the next term catches up from the
streams. Either removes the mark, and until then no member answers a read.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import asyncpg

from capbroker_runtime.errors import Deposed, StoreError
from capbroker_runtime.store.database import Statement
from capbroker_runtime.store.postgres import Postgres
from capbroker_runtime.store.tenure import restoring_mark, unmark
from capbroker_runtime.telemetry.logs import log

if TYPE_CHECKING:
    from capbroker_runtime.store.connections import Connection

# For each term: more than a standby lags by, at a plant's rate of work.
_REMEMBERED_BYTES = 8 * 2**20
_ROW_BYTES = 200
# How long a read waits for the store to be checked and to catch up.
_READ_WAIT_S, _READ_POLL_S = 1.0, 0.02
# Takes an epoch past any that another member may have seen.
_LEAP = 10**9

_MARK_OF_NAME = f"'{restoring_mark('')}' || name"
# Each row is a `Lease`.
LEASES = f"""
SELECT (name, owner, epoch, (SELECT sequence FROM positions WHERE reader = {_MARK_OF_NAME})) FROM leases
WHERE name = ANY(?)
"""
_MARK = f"""
WITH fallen AS (
    SELECT * FROM leases JOIN unnest(?::text[], ?::bigint[]) AS known (name, seen) USING (name)
    WHERE epoch < seen FOR UPDATE OF leases
), marked AS (INSERT INTO positions SELECT {_MARK_OF_NAME}, epoch, 0 FROM fallen ON CONFLICT (reader) DO NOTHING)
UPDATE leases SET epoch = seen + {_LEAP} FROM fallen WHERE leases.name = fallen.name
"""
_RAISE = "UPDATE leases SET epoch = epoch + 1 WHERE name = ANY($1) RETURNING name, epoch - 1"


class Lease(NamedTuple):
    name: str
    owner: str | None
    epoch: int
    # While it is marked, the epoch that the store had gone back to.
    fell_to: int | None


class Commits:
    """One term's epochs, and its last commits."""

    def __init__(self, member: str, epochs: dict[str, int]) -> None:
        self.member = member
        self.epochs = epochs
        self._last: deque[tuple[int, Sequence[Statement]]] = deque()
        self._bytes = 0

    def add(self, statements: Sequence[Statement]) -> None:
        self.epochs = {name: epoch + 1 for name, epoch in self.epochs.items()}
        size = sum(
            _ROW_BYTES + sum(len(value) for value in row if isinstance(value, str | bytes))
            for _, rows in statements
            for row in rows
        )
        self._last.append((size, statements))
        self._bytes += size
        while self._bytes > _REMEMBERED_BYTES:
            self._bytes -= self._last.popleft()[0]

    def lost(self, leases: Mapping[str, Lease]) -> list[Sequence[Statement]]:
        """Those that the store lacks, if all are remembered and no other member has had one of the leases since."""
        own = [leases[name] for name in self.epochs]
        counts = {self.epochs[each.name] - (each.fell_to or 0) if each.owner == self.member else 0 for each in own}
        if any(each.fell_to is None for each in own) or len(counts) > 1 or not 0 < min(counts) <= len(self._last):
            return []
        return [statements for _, statements in self._last][-min(counts) :]


class Rewinds:
    def __init__(self, database: Postgres, names: Collection[str], on_went_back: Callable[[], None]) -> None:
        self._database = database
        self._on_went_back = on_went_back
        # The highest epoch that each lease is known to have had.
        self.seen = dict.fromkeys(names, 0)
        self._terms: list[Commits] = []
        self._leases: Mapping[str, Lease] = {}
        self._is_behind = False
        # The server on which the last look found nothing missing.
        self._sound_on: str | None = database.server
        self._server = database.server
        # When the store was last found on another server, or behind.
        self.upset_at = -float("inf")
        database.before_read = self._require_sound

    def follow(self, commits: Commits) -> Callable[[Sequence[Statement]], None]:
        """For a term that begins. Returns what to call after each of its commits."""
        self._terms = [*(each for each in self._terms if each.epochs.keys().isdisjoint(commits.epochs)), commits]
        self._see(commits.epochs)

        def note(statements: Sequence[Statement]) -> None:
            commits.add(statements)
            self._see(commits.epochs)

        return note

    def doubt(self) -> None:
        self._sound_on = None

    async def check(self, leases: Mapping[str, Lease], seen_before: Mapping[str, int]) -> bool:
        """Judge a look at the leases by what was known when it began. False if that look is now outdated."""
        self._leases = leases
        self._see({name: each.epoch for name, each in leases.items()})
        fallen = [name for name, each in leases.items() if each.epoch < seen_before[name]]
        is_behind = bool(fallen) or any(each.fell_to is not None for each in leases.values())
        if is_behind and not self._is_behind:
            log.warning("the store has gone back in time, as after a promotion or a restore")
            self._on_went_back()
        if is_behind > self._is_behind or self._server != self._database.server:
            self.upset_at = time.monotonic()
        self._is_behind, self._server = is_behind, self._database.server
        self._sound_on = None if is_behind else self._server
        if fallen:
            await self._database.run(_MARK, fallen, [self.seen[name] for name in fallen])
        return not fallen

    async def redo(self) -> None:
        """Write again the commits of this member's that the last look found missing."""
        for commits in list(self._terms) if self._is_behind else ():
            if lost := commits.lost(self._leases):
                fence = partial(_require, {name: self._leases[name].epoch for name in commits.epochs})
                statements = [*(each for commit in lost for each in commit), unmark(commits.epochs)]
                try:
                    await self._database.fenced(fence).write(statements)
                    log.warning("wrote again the commits that the store had lost", commits=len(lost))
                except Deposed as error:
                    raise StoreError(str(error)) from error  # The next look tells what became of it.
                except asyncpg.IntegrityConstraintViolationError as error:  # Only some of the tables went back.
                    log.warning("cannot write the lost commits again", reason=str(error).partition("\n")[0])
                self._terms.remove(commits)

    def _see(self, epochs: Mapping[str, int]) -> None:
        for name, epoch in epochs.items():
            self.seen[name] = max(self.seen[name], epoch)

    async def _require_sound(self) -> None:
        deadline = time.monotonic() + _READ_WAIT_S
        while self._sound_on != self._database.server:
            if time.monotonic() > deadline:
                raise StoreError("it may have gone back in time, and has yet to catch up")
            await asyncio.sleep(_READ_POLL_S)


async def _require(epochs: dict[str, int], connection: "Connection") -> None:
    if {row[0]: row[1] for row in await connection.fetch(_RAISE, list(epochs))} != epochs:
        raise Deposed("a lease has changed hands")
