"""Whether a service could give a command its verdict now, and whether a restart would help it."""

import asyncio
from secrets import token_hex

from capbroker.nats.connection import BUS_ERRORS
from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.bus.streams import PROBE
from capbroker_runtime.errors import StoreError
from capbroker_runtime.ownership import Ownership
from capbroker_runtime.store.database import Database, save_positions
from capbroker_runtime.store.position import Position
from capbroker_runtime.tasks import Tasks
from capbroker_runtime.telemetry.logs import log

_PROBE_S = 2.5
# Anybody may ask, and each probe writes to the log and the store.
_BETWEEN_PROBES_S = 0.25
# Longer than any wait for a network or a store that works.
_STUCK_S = 120.0

_NO_NATS = "NATS is not connected"
_NO_LOG = "the log takes no writes"
_NO_STORE = "the store takes no writes"
_BEHIND = "messages are waiting to be handled or published"


async def log_takes_writes(bus: Bus, prefix: str) -> bool:
    """`prefix` begins the subjects under which the caller may write to the log."""
    return not any(await bus.store_all([(f"{prefix}.{PROBE}.0.ready", b"", None)]))


class Health:
    """Goes the way of a command, with real writes. A server whose disk is full still answers every question."""

    def __init__(self, bus: Bus, database: Database, ownership: Ownership, log_prefix: str, tasks: Tasks) -> None:
        self._bus = bus
        self._database = database
        self._ownership = ownership
        self._log_prefix = log_prefix
        self._tasks = tasks
        self._turn = asyncio.Lock()
        self._probed_at = -_BETWEEN_PROBES_S
        self._probes = 0
        self._obstacle: str | None = None

    async def obstacle(self) -> str | None:
        """What keeps a command from its verdict, if anything does. All who ask during one probe share its result."""
        if self._tasks.has_failed:
            return "the service has failed"
        clock, probes = asyncio.get_running_loop().time, self._probes
        async with self._turn:
            if self._probes == probes:
                await asyncio.sleep(self._probed_at + _BETWEEN_PROBES_S - clock())
                found = await self._probe()
                if found and found != self._obstacle:
                    log.warning("not ready", reason=found)
                elif self._obstacle and not found:
                    log.info("ready again")
                self._obstacle, self._probes, self._probed_at = found, probes + 1, clock()
            return self._obstacle

    async def needs_restart(self) -> bool:
        """True if the fault lies in this process. A restart mends no outage of NATS or of the store."""
        if self._tasks.has_failed:
            return True
        is_stuck = any(each.busy_s > _STUCK_S for each in self._bus.followers)
        # A full outbox holds the reading up, and is the streams' fault.
        return (
            is_stuck
            and not any(term.outbox.depth for term in self._ownership.terms)
            and await self.obstacle() == _BEHIND
        )

    async def _probe(self) -> str | None:
        if not self._bus.connection.is_connected:
            return _NO_NATS
        if not self._ownership.reaches_store:
            return _NO_STORE
        step = _NO_STORE
        try:
            async with asyncio.timeout(_PROBE_S):
                await self._write_to_store()
                step = _NO_NATS  # A silent link counts as connected for seconds, and is no fault of the log.
                await self._bus.connection.flush()
                if not self._bus.connection.is_connected:
                    return step
                step = _NO_LOG
                if not await log_takes_writes(self._bus, self._log_prefix):
                    return step
                step = _BEHIND
                await self._caught_up()
        except (StoreError, *BUS_ERRORS):
            return step
        return None

    async def _write_to_store(self) -> None:
        """A row that comes and goes in one transaction, which must reach the disk all the same."""
        name = f"probe {token_hex(8)}"
        gone = "DELETE FROM positions WHERE reader = ?", [(name,)]
        await self._database.write([save_positions([name], Position(0, 0)), gone])
        await self._database.position(name)  # Reads have connections of their own.

    async def _caught_up(self) -> None:
        terms = list(self._ownership.terms)
        for term in terms:
            await term.has_begun.wait()
        for follower in list(self._bus.followers):
            await follower.caught_up()
        for term in terms:
            async with term.outbox.writing:  # Held for as long as a commit keeps failing.
                pass
            await term.outbox.flushed()
