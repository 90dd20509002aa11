"""Feeds envelopes to the Envelope Validator, and has the commitments that a new one may concern looked at again."""

import asyncio
import time
from functools import partial

from broker.commitment_repository import CommitmentRepository
from broker.envelope_validator import Capability, EnvelopeValidator
from broker.inputs import NewEnvelope
from broker.notification_manager import NotificationManager
from capbroker.bus import Bus
from capbroker.database import persist
from capbroker.logs import log
from capbroker.streams import ENVELOPES
from capbroker.tail import Delivery, Tail
from schemas import subjects
from schemas.decoding import decode
from schemas.envelope import Envelope
from schemas.errors import Code, Refusal

_CHUNK = 128


class EnvelopeWatch:
    def __init__(
        self, bus: Bus, validator: EnvelopeValidator, repository: CommitmentRepository, order: NotificationManager
    ) -> None:
        self._validator = validator
        self._repository = repository
        self._order = order
        self._reviewed: dict[str, Capability] = {}
        self._to_review: asyncio.Queue[str] = asyncio.Queue()
        self._queued: set[str] = set()
        self.tail = Tail(bus, ENVELOPES, self._receive)
        # The latest of each domain, byte for byte.
        self.published: dict[str, bytes] = {}

    async def load(self) -> None:
        """Start from the last envelope that was reviewed, so that a change during an outage shows as one."""
        for body in await self._repository.envelopes():
            envelope = decode(Envelope, body)
            self._reviewed[envelope.domain] = Capability.of(envelope)
            self._take(subjects.envelope(envelope.domain), body)

    async def keep_reviewing(self, log_tail: Tail) -> None:
        while True:
            domain = await self._to_review.get()
            # The Network Agent's own reports come first: they know what fits together, and an envelope does not.
            await log_tail.caught_up()
            self._queued.discard(domain)
            await persist(partial(self._review, domain))

    async def _receive(self, deliveries: list[Delivery]) -> None:
        for delivery in deliveries:
            self._take(delivery.subject, delivery.body)

    def _take(self, subject: str, body: bytes) -> None:
        try:
            envelope = decode(Envelope, body)
            if subject != subjects.envelope(envelope.domain):
                raise Refusal(Code.INVALID_REQUEST, "domain: is not the one in the subject")
            if not self._validator.add(envelope, time.time()):
                return
        except Refusal as refusal:
            log.warning("refused an envelope", subject=subject[:256], reason=refusal.message)
            return
        self.published[envelope.domain] = body
        if envelope.domain not in self._queued:
            self._queued.add(envelope.domain)
            self._to_review.put_nowait(envelope.domain)

    async def _review(self, domain: str) -> None:
        latest, body = self._validator.fresh(domain, time.time()), self.published[domain]
        if latest is None:
            return
        earlier = self._reviewed.get(domain)
        # Most envelopes only roll the last one forward, and concern nobody but those who wait for one.
        only_waiting = earlier is not None and latest.lists_the_same_as(earlier)
        async for live in self._repository.live(domain, _CHUNK, only_waiting=only_waiting):
            await self._order.apply([NewEnvelope(each.commitment_id) for each in live])
        if self._validator.is_fresh(latest, time.time()):  # Else some were not compared with it.
            await self._repository.save_envelope(domain, body)
            self._reviewed[domain] = latest
