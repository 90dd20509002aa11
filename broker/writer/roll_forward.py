"""Brings a store that has gone back in time, as in a restore or a promotion, up to date before its log is read.

To decide the log's old commands again would do harm: the network's old answers no longer match, so a running job
would be reserved anew and its `start` and `done` refused. The events say how each was decided the first time. They
are published only after their commit, so a store that lacks one has gone back in time. It takes them over, and then
passes over the commands that they answer. On any other start this reads a few events, and writes nothing.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Sequence
from datetime import datetime
from functools import partial

from msgspec import DecodeError, Struct, json
from msgspec.structs import replace

from broker.model.record import Record
from broker.rules.batch import Batch
from broker.rules.from_events import rebuilt
from broker.rules.step import Components
from broker.store.commitment_repository import CommitmentRepository
from broker.store.store_format import reader_of
from capbroker.nats.connection import BUS_ERRORS
from capbroker_runtime import clock
from capbroker_runtime.bus.streams import EVENTS, LOG, as_published, log_subjects, partition_of
from capbroker_runtime.bus.tail import Delivery, Tail
from capbroker_runtime.store.database import Statement, persist, save_positions
from capbroker_runtime.store.position import Position
from capbroker_runtime.store.tenure import restoring_mark, unmark
from capbroker_runtime.tasks import Tasks
from capbroker_runtime.telemetry.logs import log
from capbroker_runtime.term import Term
from capbroker_schemas import subjects
from capbroker_schemas.commitment import Event, EventType, State
from capbroker_schemas.decoding import decode_unbounded
from capbroker_schemas.fields import clock_time
from capbroker_schemas.limits import MAX_CLOCK_SKEW_S
from capbroker_schemas.refusal import Refusal

# The log and the events may have their times from two servers.
_MARGIN_NS = 10**8
# An event has its time to the microsecond.
_ROUNDING_S = 1e-5
# Only each partition's last answer is needed.
_ANSWERS_KEPT = 65536
_RETRY_S = 0.2
_IDS_LOGGED = 20


class _Shown(Struct):
    commitment_id: str
    revision: int
    state: State


class _Detail(Struct):
    verb: str | None = None


class _Glance(Struct):
    """As much of an event as it takes to see that the store has it."""

    type: str
    at: datetime
    commitment: _Shown | None
    detail: _Detail


_GLANCE = json.Decoder(_Glance)


class RollForward:
    def __init__(self, term: Term, repository: CommitmentRepository, components: Components) -> None:
        self._term = term
        self._repository = repository
        self._components = components
        # Set by the first change at the latest, and removed with the last, so that a crash between is taken up again.
        self._marks = [restoring_mark(each) for each in sorted(term.names)]
        self._is_behind = False
        self._since_ns: dict[int, int] = {}
        # When a commitment's last command of a verb, or its last `cap_change`, was answered.
        self._answered_ns: OrderedDict[tuple[str, str], float] = OrderedDict()
        self._events = 0
        self._with_gaps: set[str] = set()

    async def run(self) -> bool:
        """True if the store had gone back."""
        rows = await persist(partial(self._term.database.read, "SELECT reader, sequence, time_ns FROM positions"))
        stored = {row[0]: Position(row[1], row[2]) for row in rows}
        self._is_behind = any(mark in stored for mark in self._marks)
        positions = {each: stored.get(reader_of(each)) for each in self._repository.partitions}
        created_ns = 0 if all(positions.values()) else await self._log_created_ns()
        self._since_ns = {each: at.time_ns - _MARGIN_NS if at else created_ns for each, at in positions.items()}
        await self._read(EVENTS, self._take_events, [subjects.event("*.*", "*")])
        if self._is_behind:
            await self._pass_over_answered(positions)
            self._report()
        return self._is_behind

    async def _log_created_ns(self) -> int:
        """Events from before the log are those of another store."""
        while True:
            try:
                created = (await self._term.bus.jetstream.stream_info(LOG)).created
                return int(created.timestamp() * 1e9) if created else 0
            except BUS_ERRORS:
                await asyncio.sleep(_RETRY_S)

    async def _read(self, stream: str, take: Callable[[list[Delivery]], Awaitable[None]], only: Sequence[str]) -> None:
        # With no sequence to go by, a tail starts from a time, less its own margin.
        start = Position(-1, min(self._since_ns.values()) + int(MAX_CLOCK_SKEW_S * 1e9))
        tail, turn = Tail(self._term.bus, stream, take, start, only), Tasks()
        turn.spawn(tail.run())
        try:
            await turn.supervise(tail.caught_up())
        finally:
            await turn.stop()

    async def _take_events(self, deliveries: list[Delivery]) -> None:
        changes = [change for each in deliveries if (change := self._glance_at(each))]
        ids = {commitment_id for commitment_id, _, _ in changes}
        batch = Batch(self._components, clock.now(), await persist(partial(self._repository.records, ids)), {})
        for commitment_id, glance, body in changes:
            earlier, at = batch.records.get(commitment_id), glance.at.timestamp()
            if earlier and glance.type == EventType.SUBMIT and at > earlier.created_at + _ROUNDING_S:
                batch, earlier = await self._forget(batch, earlier), None
            if self._is_news(glance, earlier, batch.now):
                self._adopt(batch, earlier, body)
        await self._commit(batch)

    def _glance_at(self, delivery: Delivery) -> tuple[str, _Glance, bytes] | None:
        """None for an event that changed nothing here: another owner's, an older one, a refusal, or rubbish."""
        commitment_id, time_ns = ".".join(delivery.subject.split(".")[2:4]), delivery.position.time_ns
        since_ns = self._since_ns.get(partition_of(commitment_id))
        if since_ns is None or time_ns < since_ns or not subjects.is_commitment_id(commitment_id):
            return None
        try:
            glance = _GLANCE.decode(delivery.body)
        except (DecodeError, ValueError, RecursionError):
            return None
        # One that the backup's outbox has sent again answers nothing new.
        answered_ns = min(time_ns, (glance.at.timestamp() + MAX_CLOCK_SKEW_S) * 1e9)
        key = commitment_id, glance.detail.verb or glance.type
        self._answered_ns[key] = max(answered_ns, self._answered_ns.pop(key, 0))
        if len(self._answered_ns) > _ANSWERS_KEPT:
            self._answered_ns.popitem(last=False)
        shown = glance.commitment
        if glance.type == EventType.REJECTED or shown is None or shown.commitment_id != commitment_id:
            return None
        return commitment_id, glance, delivery.body

    def _is_news(self, glance: _Glance, stored: Record | None, now: float) -> bool:
        assert glance.commitment is not None
        at = glance.at.timestamp()
        if stored is None:
            # Else it was forgotten. The answer to a release can come long after the end, and outlast the record.
            return at > now - self._components.settings.retention_s and not glance.commitment.state.ended
        return glance.commitment.revision > stored.revision and at > stored.created_at - _ROUNDING_S

    def _adopt(self, batch: Batch, earlier: Record | None, body: bytes) -> None:
        try:
            record = rebuilt(decode_unbounded(Event, body), earlier, self._components.settings, batch.now)
        except (Refusal, LookupError) as error:
            log.warning("passed over an event", reason=str(error))
            return
        batch.take_over(record, body)
        self._events += 1
        if record.revision > (earlier.revision if earlier else 0) + 1:
            self._with_gaps.add(record.commitment_id)

    async def _forget(self, batch: Batch, record: Record) -> Batch:
        """Its key was used again, so it had been forgotten."""
        batch.changed[record.commitment_id] = replace(record, ended_at=0)
        await self._commit(batch)
        await persist(partial(self._repository.forget, 1, 1))
        del batch.records[record.commitment_id]
        return Batch(self._components, batch.now, batch.records, {})

    async def _commit(self, batch: Batch) -> None:
        if batch.changed:
            self._is_behind = True
            await persist(partial(self._repository.commit, batch, save_positions(self._marks, Position(0, 0))))

    async def _pass_over_answered(self, stored: dict[int, Position | None]) -> None:
        """A partition is decided in order, so all before its last message with an answer was decided too."""
        reached: dict[int, Position] = {}

        async def take(deliveries: list[Delivery]) -> None:
            for each in deliveries:
                tokens = as_published(each.subject)
                commitment_id = ".".join(tokens[1:3])
                if each.position.time_ns <= self._answered_ns.get((commitment_id, tokens[-1]), 0):
                    reached[partition_of(commitment_id)] = each.position

        await self._read(LOG, take, log_subjects(self._repository.partitions) or ["qos.log.>"])
        statements: list[Statement] = [
            save_positions([reader_of(partition)], position)
            for partition, position in reached.items()
            if not ((before := stored[partition]) and before.covers(position))
        ]
        statements.append(unmark(self._term.names))
        await persist(partial(self._term.database.write, statements))

    def _report(self) -> None:
        log.warning(
            "the store was behind the event stream, as after a restore, and has caught up",
            since=clock_time(min(self._since_ns.values()) / 1e9),
            events=self._events,
            unknown="the Request-Ids of the commands since then, and whatever has left the stream",
        )
        if self._with_gaps:
            some = sorted(self._with_gaps)[:_IDS_LOGGED]
            log.warning("these histories have gaps", commitment_ids=some, of=len(self._with_gaps))
