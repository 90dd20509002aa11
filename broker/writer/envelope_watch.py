"""Feeds envelopes to the Envelope Validator, and has the commitments that a new one may concern looked at again."""

import asyncio
from collections.abc import Iterable
from functools import partial

from broker.model.inputs import NewEnvelope
from broker.rules.envelope_validator import Capability, EnvelopeValidator
from broker.store.commitment_repository import CommitmentRepository
from broker.writer.notification_manager import NotificationManager
from capbroker_runtime import clock
from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.bus.streams import ENVELOPES
from capbroker_runtime.bus.tail import Delivery, Tail
from capbroker_runtime.store.database import persist
from capbroker_runtime.telemetry.logs import log
from capbroker_schemas import subjects
from capbroker_schemas.decoding import decode
from capbroker_schemas.envelope import Envelope
from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal

_CHUNK = 128


class EnvelopeWatch:
    """Every replica has one, whatever it owns."""

    def __init__(self, bus: Bus, validator: EnvelopeValidator) -> None:
        self.validator = validator
        self.tail = Tail(bus, ENVELOPES, self._receive)
        # The latest of each domain, byte for byte.
        self.published: dict[str, bytes] = {}
        self.has_news = asyncio.Event()
        # The last that came on each subject, where that one did not become the latest.
        self._passed_over: dict[str, bytes] = {}

    async def run(self) -> None:
        with clock.current().on_step(self._follow_clock):
            await self.tail.run()

    def load(self, stored: Iterable[bytes]) -> None:
        """The stream may have been wiped."""
        for body in stored:
            self._take(subjects.envelope(decode(Envelope, body).domain), body)

    async def latest(self, domain: str) -> bytes:
        """As it was published, even if it has expired."""
        await self.tail.caught_up()
        if domain not in self.published:
            raise self.validator.why_not_fresh(domain)
        return self.published[domain]

    async def _receive(self, deliveries: list[Delivery]) -> None:
        for delivery in deliveries:
            self._take(delivery.subject, delivery.body)

    def _follow_clock(self, step_s: float) -> None:
        if step_s < 0:
            self.validator.set_back(-step_s)
        # A Network Agent may have followed the same step sooner.
        for subject, body in list(self._passed_over.items()):
            self._take(subject, body)

    def _take(self, subject: str, body: bytes) -> None:
        try:
            envelope = decode(Envelope, body)
            if subject != subjects.envelope(envelope.domain):
                raise Refusal(Code.INVALID_REQUEST, "domain: is not the one in the subject")
            now = clock.now()
            self._passed_over[subject] = body
            if not self.validator.add(envelope, now):
                return
        except Refusal as refusal:
            log.warning("refused an envelope", subject=subject[:256], reason=refusal.message)
            return
        del self._passed_over[subject]
        self.published[envelope.domain] = body
        self.has_news.set()


class EnvelopeReview:
    """An owner's. It starts from the last envelope that was reviewed, so a change between two terms shows as one."""

    def __init__(
        self, watch: EnvelopeWatch, repository: CommitmentRepository, order: NotificationManager, log_tail: Tail
    ) -> None:
        self._watch = watch
        self._validator = watch.validator
        self._repository = repository
        self._order = order
        self._log_tail = log_tail
        self._reviewed: dict[str, list[Capability]] = {}

    async def run(self) -> None:
        seen: dict[str, bytes] = {}
        while True:
            self._watch.has_news.clear()
            for domain in [each for each, body in self._watch.published.items() if body is not seen.get(each)]:
                # The Network Agent's own reports come first: they know what fits together, and an envelope does not.
                await self._log_tail.caught_up()
                seen[domain] = self._watch.published[domain]
                await persist(partial(self._review, domain))
            await self._watch.has_news.wait()

    async def _review(self, domain: str) -> None:
        latest, body = self._validator.fresh(domain, clock.now()), self._watch.published[domain]
        if latest is None:
            return
        if domain not in self._reviewed:
            stored = await self._repository.reviewed(domain)
            self._reviewed[domain] = [Capability.of(decode(Envelope, each)) for each in stored]
        earlier = self._reviewed[domain]
        # Most envelopes only roll the last one forward, and concern nobody but those who wait for one.
        only_waiting = bool(earlier) and all(map(latest.lists_the_same_as, earlier))
        async for live in self._repository.live(domain, _CHUNK, only_waiting=only_waiting):
            await self._order.apply([NewEnvelope(each.commitment_id) for each in live])
        if self._validator.is_fresh(latest, clock.now()):  # Else some were not compared with it.
            await self._repository.save_reviewed(domain, body)
            self._reviewed[domain] = [latest]
