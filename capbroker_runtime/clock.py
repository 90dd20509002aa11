"""The time that a service goes by: the machine's, except that a step of the machine's clock has to last to count.

Until a step has lasted for `HOLD_S`, the time runs on as before, by the monotonic clock. So a clock that is wrong for
a moment fires no deadline, dates no envelope and gets into no store.
"""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path

from capbroker_runtime.errors import StoreError
from capbroker_runtime.store.database import Database, persist, save_positions
from capbroker_runtime.store.position import Position
from capbroker_runtime.telemetry.logs import log

# It is also how long a service stays wrong after a wrong clock has been set right.
HOLD_S = 20.0
# Less than this is drift, and is followed at once.
_STEP_S = 0.25
_LOOK_S = 1.0
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class Clock:
    def __init__(self) -> None:
        self._offset_s = time.time() - time.monotonic()
        self._slept_s = _slept_s()
        # When, by the monotonic clock, the step was first seen that is being waited out.
        self._held_since: float | None = None
        # The steps forward that were followed: when by the monotonic clock, and how far.
        self._leaps: list[tuple[float, float]] = []
        self._listeners: list[Callable[[float], None]] = []

    def now(self) -> float:
        wall, steady = time.time(), time.monotonic()
        if abs(wall - steady - self._offset_s) >= _STEP_S:
            return self._past_step()
        self._offset_s, self._held_since = wall - steady, None
        return wall

    def ago(self, seconds: float) -> float:
        """A time before which all is at least so old. Nothing has aged by a step forward."""
        now, since = self.now(), time.monotonic() - seconds
        return now - seconds - sum(step_s for at, step_s in self._leaps if at > since)

    @contextmanager
    def on_step(self, listener: Callable[[float], None]) -> Iterator[None]:
        """The listener hears by how much the time has just jumped."""
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    def make_current(self) -> None:
        """For the calling task, and for all the tasks that it starts from now on."""
        _CURRENT.set(self)

    async def resume(self, database: Database) -> None:
        """Go on waiting out a step that the last run was waiting out."""
        if (name := _note_name()) and (note := await persist(partial(database.position, name))):
            held_since = note.sequence / 1e3
            if 0 <= time.monotonic() - held_since < HOLD_S:
                self._offset_s, self._held_since = note.time_ns / 1e9, held_since

    async def keep_watch(self, database: Database) -> None:
        """Notices a step while the service is idle, and notes the step in the store for a restart."""
        name, noted = _note_name(), self._held_since
        while True:
            await asyncio.sleep(_LOOK_S)
            self.now()
            if name and (since := self._held_since) is not None and since != noted:
                note = Position(int(since * 1e3), int(self._offset_s * 1e9))
                with suppress(StoreError):
                    await database.write([save_positions([name], note)])
                    noted = since

    def _past_step(self) -> float:
        if (slept_s := _slept_s() - self._slept_s) >= _STEP_S:
            self._slept_s += slept_s
            self._offset_s += slept_s
        # Read again, as the process may only have been paused between the first two readings.
        steady = time.monotonic()
        step_s = time.time() - steady - self._offset_s
        if abs(step_s) >= _STEP_S:
            if self._held_since is None:
                self._held_since = steady
                log.warning("the clock has stepped; going on by the old time", step_s=round(step_s, 3), for_s=HOLD_S)
            if steady >= self._held_since + HOLD_S:
                self._follow(step_s, steady)
        return steady + self._offset_s

    def _follow(self, step_s: float, steady: float) -> None:
        log.warning("the clock's step has lasted; going by the new time", step_s=round(step_s, 3))
        self._offset_s, self._held_since = self._offset_s + step_s, None
        if step_s > 0:
            self._leaps.append((steady, step_s))
        for listener in self._listeners:
            listener(step_s)


_CURRENT: ContextVar[Clock | None] = ContextVar("clock", default=None)


def current() -> Clock:
    """The clock of the service that the calling task belongs to. Several services may share a process."""
    return _CURRENT.get() or Clock()


def now() -> float:
    clock = _CURRENT.get()
    return clock.now() if clock else time.time()


def _slept_s() -> float:
    """How long Linux has been suspended. That time has really passed, though the monotonic clock has not counted it."""
    if not hasattr(time, "CLOCK_BOOTTIME"):
        return 0.0
    return time.clock_gettime(time.CLOCK_BOOTTIME) - time.clock_gettime(time.CLOCK_MONOTONIC)


def _note_name() -> str | None:
    """A reading of the monotonic clock means nothing on another machine, or after a reboot."""
    try:
        return f"clock {_BOOT_ID.read_text().strip()}"
    except OSError:
        return None
