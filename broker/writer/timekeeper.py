"""Fires the deadlines and resends that the store holds."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

from broker.model.inputs import AnnouncedLate, ClockLeapt, Due
from broker.rules.envelope_validator import EnvelopeValidator
from broker.store.commitment_repository import CommitmentRepository
from broker.writer.alarm import Alarm
from broker.writer.notification_manager import NotificationManager
from capbroker_runtime import clock
from capbroker_runtime.store.database import persist

_CHUNK = 128
# Between rounds, so that a busy Broker serves many deadlines with one.
_PAUSE_S = 0.05


class Timekeeper:
    def __init__(
        self,
        repository: CommitmentRepository,
        order: NotificationManager,
        alarm: Alarm,
        envelopes: EnvelopeValidator,
        catch_up: Callable[[], Awaitable[None]],
        log_takes_writes: Callable[[], Awaitable[bool]],
    ) -> None:
        """`catch_up` returns once all that was sent before it has been applied, and waits out any outage."""
        self._repository = repository
        self._order = order
        self._catch_up = catch_up
        self._log_takes_writes = log_takes_writes
        self._was_deaf = False
        self._alarm = alarm
        self._envelopes = envelopes
        self._listening_since = clock.now()
        # How far the clock has stepped forward since deadlines last fired.
        self._leap_s = 0.0

    def note_outage(self) -> None:
        self._listening_since = clock.now()

    async def run(self) -> None:
        with clock.current().on_step(self._follow_clock):
            while True:
                await self._alarm.ring()
                at = clock.now()
                await self._put_off_deadlines()
                await self._fire(at)
                if (next_due := await persist(self._repository.next_due)) is not None:
                    self._alarm.note(next_due)
                await asyncio.sleep(_PAUSE_S)

    def _follow_clock(self, step_s: float) -> None:
        self._leap_s += max(0, step_s)
        self.note_outage()
        self._alarm.note(0)

    async def _put_off_deadlines(self) -> None:
        leap_s, self._leap_s = self._leap_s, 0
        done: set[str] = set()  # A commitment may be live in several domains.
        for domain in self._envelopes.domains if leap_s else ():
            async for live in self._repository.live(domain, _CHUNK):
                ids = [each.commitment_id for each in live if each.commitment_id not in done]
                done.update(ids)
                await self._order.apply([ClockLeapt(commitment_id, leap_s) for commitment_id in ids])

    async def _check_hearing(self) -> None:
        """A log that is full, or has lost its majority, can still be read. But no heartbeat gets into it."""
        is_deaf = not await self._log_takes_writes()
        if is_deaf or self._was_deaf:
            self.note_outage()
        self._was_deaf = is_deaf

    async def _fire(self, at: float) -> None:
        # A command that was sent in time must not lose to its deadline by waiting in the log.
        await self._catch_up()
        unheard = self._alarm.announced_late
        while unheard:
            late = dict.fromkeys(unheard[:_CHUNK])
            del unheard[:_CHUNK]
            await self._order.apply([AnnouncedLate(commitment_id) for commitment_id in late])
        while ids := await persist(lambda: self._repository.due(at, _CHUNK)):
            records = await persist(partial(self._repository.records, ids))
            if any(each.silent_at and each.silent_at <= at for each in records.values()):
                await self._check_hearing()
            decisions = await self._order.apply(
                [Due(commitment_id, at, self._listening_since) for commitment_id in ids]
            )
            if len(ids) < _CHUNK or not any(decision.record for decision in decisions):
                return
