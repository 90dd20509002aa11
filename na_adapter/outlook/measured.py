"""Keeps one source of a domain's capacity in step with what Prometheus measures."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import aclosing

from capbroker_runtime import clock
from capbroker_runtime.telemetry.logs import log
from capbroker_schemas.capacity import CapacityChange
from capbroker_schemas.refusal import Refusal
from na_adapter.outlook.prometheus import Prometheus
from na_adapter.rules.ledger import Ledger
from na_adapter.rules.measurement import SOURCE, Level, Smoothing, in_force, smooth
from na_adapter.settings import PrometheusSettings
from na_adapter.transport.connections import Guard


class MeasuredCapacity:
    def __init__(self, domain: str, settings: PrometheusSettings, ledger: Ledger, guard: Guard) -> None:
        self._domain = domain
        self._settings = settings
        self._ledger = ledger
        self._prometheus = Prometheus(settings, guard)
        stored = in_force(ledger.capacity.changes, clock.now())
        self._levels = {each: Level(stored.get(each), time.monotonic()) for each in settings.queries}
        # For each resource that has been polled, whether the last poll gave no reading.
        self.is_unknown: dict[str, bool] = {}
        # Set once every resource has an amount. An envelope before that would promise the configured ones unchecked.
        self.is_formed = asyncio.Event()
        if stored.keys() == settings.queries.keys():
            self.is_formed.set()

    async def follow(self, change_capacity: Callable[[CapacityChange], Awaitable[object]]) -> None:
        async with aclosing(self._prometheus.api):
            while True:
                for resource, reading in (await self._prometheus.read()).items():
                    self._note(resource, reading)
                amounts = {resource: level.amount for resource, level in self._levels.items()}
                if amounts != in_force(self._ledger.capacity.changes, clock.now()):
                    try:
                        await change_capacity(CapacityChange.model_validate(amounts | {"source": SOURCE}))
                    except Refusal as refusal:
                        log.error("cannot apply the measured capacity", domain=self._domain, reason=refusal.message)
                self.is_formed.set()
                await asyncio.sleep(self._settings.poll_s)

    def _note(self, resource: str, reading: float | str) -> None:
        settings, ceiling = self._settings, self._ledger.capacity.configured[resource]
        unknown = settings.unknown.get(resource, ceiling / 2)
        rule = Smoothing(ceiling, settings.headroom, settings.rise_after_s, settings.max_age_s, unknown)
        known = None if isinstance(reading, str) else reading
        self._levels[resource] = smooth(self._levels[resource], known, time.monotonic(), rule)

        if (known is None) != self.is_unknown.get(resource, False):
            about = {"domain": self._domain, "resource": resource, "amount": self._levels[resource].amount}
            if known is None:
                effect = f"it does not rise, and after {settings.max_age_s:g} s it is at most {unknown:g}"
                log.warning("the capacity is unknown", **about, reason=reading, effect=effect)
            else:
                log.info("the capacity is measured again", **about, reading=reading)
        self.is_unknown[resource] = known is None
