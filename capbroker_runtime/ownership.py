"""Begins and ends a service's terms, so that they follow the leases that it should have."""

import asyncio
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import TYPE_CHECKING

from capbroker_runtime.errors import StoreError
from capbroker_runtime.store.database import persist
from capbroker_runtime.store.tenure import Tenure
from capbroker_runtime.tasks import Tasks
from capbroker_runtime.telemetry.logs import log
from capbroker_runtime.term import Term

if TYPE_CHECKING:
    from capbroker_runtime.store.leases import Leases
    from capbroker_runtime.store.sqlite import Sqlite

_LOOK_S, _LOOK_AT_FILE_S = 0.1, 1.0
_STORE_S = 2.0


class Ownership:
    def __init__(self, begin: Callable[[Tenure], Term], together: bool) -> None:
        """With `together`, one term covers all of the leases that are held. Without it each has its own."""
        self._begin = begin
        self._together = together
        self._leases: Leases | None = None
        self._tasks = Tasks()
        self.terms: list[Term] = []

    @property
    def reaches_store(self) -> bool:
        return self._leases is None or self._leases.is_member

    def unsent(self) -> int:
        return sum(term.outbox.depth for term in self.terms)

    async def unread(self) -> int:
        return sum([await term.unread() for term in self.terms])

    async def own_all(self, file: "Sqlite", names: Collection[str], on_fault: Callable[..., None]) -> None:
        """For a store that no other service can open."""
        self._tasks = Tasks(on_fault)
        await self._begin_all(file, names)
        self._tasks.spawn(self._follow_file(file, names))

    async def share(self, leases: "Leases", can_work: Callable[[], bool], on_fault: Callable[..., None]) -> None:
        self._leases, self._tasks = leases, Tasks(on_fault)
        await leases.join()
        self._tasks.spawn(leases.keep_renewed(can_work))
        with suppress(StoreError, TimeoutError):
            await self._adjust(leases)
        self._tasks.spawn(self._follow(leases))

    async def settled(self) -> None:
        """Return once each term that there is has begun."""
        while waiting := [term for term in self.terms if not term.has_begun.is_set()]:
            with suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_S):
                    await waiting[0].has_begun.wait()

    async def give_up(self) -> None:
        await self._tasks.stop()
        await self._end(self.terms)
        if self._leases:
            with suppress(StoreError, TimeoutError):  # Then they lapse.
                async with asyncio.timeout(_STORE_S):
                    await self._leases.leave()

    async def _begin_all(self, file: "Sqlite", names: Collection[str]) -> None:
        await persist(file.accept)
        self.terms = [self._begin(Tenure(each, file, lambda: True)) for each in self._groups(names)]

    async def _follow_file(self, file: "Sqlite", names: Collection[str]) -> None:
        """A backup may be restored into the file at any time. New terms find out what the store then lacks."""
        while True:
            await asyncio.sleep(_LOOK_AT_FILE_S)
            if await persist(file.was_rewritten):
                log.warning("another program has rewritten the store; reading it anew")
                await self._end(self.terms)
                await self._begin_all(file, names)

    async def _follow(self, leases: "Leases") -> None:
        while True:
            await asyncio.sleep(_LOOK_S)
            await self._end([term for term in self.terms if not term.is_held])
            if leases.is_member:
                with suppress(StoreError, TimeoutError):
                    await self._adjust(leases)

    async def _adjust(self, leases: "Leases") -> None:
        async with asyncio.timeout(_STORE_S):
            own, wanted = await leases.share()
        await leases.rewinds.redo()
        groups = self._groups(wanted)
        await self._end([term for term in self.terms if term.names not in groups or not term.names <= own])
        async with asyncio.timeout(_STORE_S):
            if own - wanted:
                await leases.release(own - wanted)
            for names in groups:
                if all(term.names != names for term in self.terms) and (tenure := await leases.take(names)):
                    log.info("a term begins", leases=sorted(tenure.names, key=lambda name: (len(name), name)))
                    self.terms.append(self._begin(tenure))

    async def _end(self, terms: list[Term]) -> None:
        for term in terms:
            if not term.is_held:
                log.warning("deposed; the term ends", leases=len(term.names))
        await asyncio.gather(*(term.end() for term in terms))
        self.terms = [term for term in self.terms if term not in terms]

    def _groups(self, names: Collection[str]) -> list[frozenset[str]]:
        if self._together:
            return [frozenset(names)] if names else []
        return [frozenset([name]) for name in sorted(names)]
