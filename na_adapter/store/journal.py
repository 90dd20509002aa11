"""Stores what a Network Agent has changed, many changes to a commit, and sends its messages only after that."""

import asyncio
from functools import partial

from capbroker_runtime import clock
from capbroker_runtime.bus.outbox import Outbox
from capbroker_runtime.bus.outgoing import Outgoing
from capbroker_runtime.store.database import Database, persist, save_positions
from capbroker_runtime.store.position import Position
from capbroker_runtime.telemetry.logs import log
from capbroker_schemas import subjects
from capbroker_schemas.network import CapChange, Result
from na_adapter.rules.network_agent import NetworkAgent
from na_adapter.store.booking_repository import BookingRepository
from na_adapter.store.commit_count import CommitCount


class Journal:
    def __init__(
        self, domain: str, agent: NetworkAgent, repository: BookingRepository, database: Database, outbox: Outbox
    ) -> None:
        self._domain = domain
        self._agent = agent
        self._repository = repository
        self._database = database
        self._outbox = outbox
        self._wanted = asyncio.Event()
        self._next_commit = asyncio.Event()
        self.commits = CommitCount(domain)
        # Every policy command up to here has been answered.
        self.position: Position | None = None

    @property
    def reader(self) -> str:
        return f"policy {self._domain}"

    async def commit(self) -> None:
        """Return once all that has changed so far is on disk."""
        self._wanted.set()
        await self._next_commit.wait()

    async def run(self) -> None:
        while True:
            await self._wanted.wait()
            await asyncio.sleep(0)  # A command that applies a profile takes a turn longer than those that came with it.
            await self._outbox.room()
            self._wanted.clear()
            committed, self._next_commit = self._next_commit, asyncio.Event()
            self._agent.settle(clock.now())  # Once for all that has happened since the last commit.
            changes = self._agent.take_changes()
            self._agent.books.past.note(changes.bookings.values(), self._agent.ledger.capacity, clock.now())
            messages = [self._address(commitment_id, message) for commitment_id, message in changes.messages]
            statements = [
                self._repository.clear_ended(changes.bookings.values()),
                self._repository.save(changes.bookings.values(), clock.now()),
                save_positions([self.reader], self.position),
                self.commits.stage(),
            ]
            if changes.capacity:
                statements.append(self._repository.save_capacity(self._agent.ledger.capacity.changes))
            async with self._outbox.writing:
                await persist(partial(self._database.write, [*statements, *self._outbox.stage(messages)]))
                self._outbox.send(messages)
            self.commits.advance()
            committed.set()

    def _address(self, commitment_id: str, message: Result | CapChange) -> Outgoing:
        booking = self._agent.bookings.get(commitment_id)
        trace_id, traceparent = (booking.session.trace_id, booking.session.traceparent) if booking else (None, None)
        self._log(commitment_id, trace_id, message)
        subject = subjects.cap_change if isinstance(message, CapChange) else subjects.result
        return Outgoing(subject(commitment_id, self._domain), message.encode(), trace_id, traceparent=traceparent)

    def _log(self, commitment_id: str, trace_id: str | None, message: Result | CapChange) -> None:
        ids = {"commitment_id": commitment_id, "trace_id": trace_id, "domain": self._domain}
        if isinstance(message, CapChange):
            log.info("cap_change", **ids, kind=message.kind, reason=message.reason, supportable=message.supportable)
        elif message.code == "queued":
            log.info("queued", **ids, reason=message.reason)
        elif not message.ok:
            log.warning(
                message.code or "refused", **ids, policy_revision=message.policy_revision, reason=message.reason
            )
        elif message.profile:
            log.info("applied", **ids, policy_revision=message.policy_revision, profile=message.profile)
