"""Tells an adapter that has just begun whether its store has gone back in time.

The store counts each domain's commits, and each envelope carries the count in a header. So an envelope with a higher
count than the store's was published by an adapter that knew more.
"""

from contextlib import suppress
from functools import partial

from capbroker.nats.connection import BUS_ERRORS
from capbroker_runtime.bus.streams import ENVELOPES
from capbroker_runtime.store.database import Statement, persist, save_positions
from capbroker_runtime.store.position import Position
from capbroker_runtime.telemetry.logs import log
from capbroker_runtime.term import Term
from capbroker_schemas import subjects

_HEADER = "Capbroker-Commits"


class CommitCount:
    def __init__(self, domain: str) -> None:
        self._domain = domain
        self._name = f"commits {domain}"
        self._count = 0

    @property
    def headers(self) -> dict[str, str]:
        return {_HEADER: str(self._count)}

    async def load(self, term: Term) -> bool:
        """True if the store has lost commits. Without its last envelope, or the right to read it, nobody can tell."""
        stored = await persist(partial(term.database.position, self._name))
        self._count = published = stored.sequence if stored else 0
        with suppress(*BUS_ERRORS, ValueError):
            envelope = await term.bus.jetstream.get_last_msg(ENVELOPES, subjects.envelope(self._domain))
            published = int((envelope.headers or {}).get(_HEADER, 0))
        if published > self._count:
            log.warning(
                "the store is behind the last envelope, as after a restore; catching up from the policy stream",
                domain=self._domain,
                commits=published - self._count,
                unknown="the changes of capacity since then, and the sessions that were opened on a real network",
            )
        return published > self._count

    def stage(self) -> Statement:
        """After its commit, call `advance`."""
        return save_positions([self._name], Position(self._count + 1, 0))

    def advance(self) -> None:
        self._count += 1
