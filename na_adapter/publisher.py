"""Publishes a domain's envelope: before the last expires, and when the bookings or the outlook have changed."""

import asyncio
from contextlib import suppress

from capbroker.nats.connection import BUS_ERRORS
from capbroker_runtime import clock
from capbroker_runtime.telemetry.logs import log
from capbroker_runtime.term import Term
from capbroker_schemas import subjects
from capbroker_schemas.limits import MAX_CLOCK_SKEW_S
from na_adapter.outlook.outlook import Outlook
from na_adapter.rules.envelopes import Forecast, derive_envelope
from na_adapter.rules.network_agent import NetworkAgent
from na_adapter.settings import DomainSettings
from na_adapter.store.journal import Journal
from na_adapter.store.loader import Loader

# Bookings change all the time. Their effect on `available` is published at most this often.
_MIN_ENVELOPE_INTERVAL_S = 1.0


class Publisher:
    def __init__(
        self,
        name: str,
        settings: DomainSettings,
        agent: NetworkAgent,
        loader: Loader,
        journal: Journal,
        term: Term,
        outlook: Outlook,
        first_answers: list[asyncio.Event],
    ) -> None:
        """No envelope goes out until each of `first_answers` is set."""
        self._name = name
        self._settings = settings
        self._agent = agent
        self._loader = loader
        self._journal = journal
        self._term = term
        self._outlook = outlook
        self._first_answers = first_answers
        self.renewal_s = settings.envelope_ttl_s / 3
        self._published_at = 0.0
        self._published_version = -1
        self._published_outlook: dict[str, Forecast] | None = None
        self._one_envelope_at_a_time = asyncio.Lock()

    @property
    def is_formed(self) -> bool:
        return all(each.is_set() for each in self._first_answers)

    def is_due(self, now: float) -> bool:
        age_s = abs(now - self._published_at)
        is_outdated = self._agent.version != self._published_version and age_s >= _MIN_ENVELOPE_INTERVAL_S
        return age_s >= self.renewal_s or is_outdated or self._outlook.at(now) != self._published_outlook

    def publish_soon(self) -> None:
        self._published_at = 0  # The server that we are back on may have lost its streams.

    async def publish(self) -> bool:
        if not (self.is_formed and self._term.is_held):
            return False
        async with self._one_envelope_at_a_time:
            now, version = clock.now(), self._agent.version
            if -MAX_CLOCK_SKEW_S < now - self._published_at < 0.001:
                # The highest date counts, also after a small step back, and an envelope's ID counts milliseconds.
                now = max(now, self._published_at) + 0.001
            outlook = self._outlook.at(now)
            envelope = derive_envelope(self._loader.shown, self._name, self._settings, outlook.keys(), now, outlook)
            self._loader.note_published(envelope, len(self._agent.bookings))
            message = subjects.envelope(self._name), envelope.encode(), self._journal.commits.headers
            [failure] = await self._term.bus.store_all([message])
            if failure is None:
                self._published_at, self._published_version, self._published_outlook = now, version, outlook
            elif self._term.bus.connection.is_connected:
                log.warning("cannot publish an envelope", domain=self._name, reason=failure)
                with suppress(*BUS_ERRORS):
                    await self._term.bus.ensure_streams()
            return failure is None
