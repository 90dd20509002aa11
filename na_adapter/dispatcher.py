"""Orders the work on the network: in turn for each commitment, and in parallel across them."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable
from dataclasses import dataclass, field
from functools import partial

from capbroker_runtime import clock
from capbroker_runtime.bus.tail import Delivery
from capbroker_runtime.store.database import persist
from capbroker_runtime.store.position import Position
from capbroker_runtime.telemetry.logs import log
from capbroker_runtime.telemetry.tracing import Tracer, traceparent_in
from capbroker_runtime.term import Term
from capbroker_schemas import subjects
from capbroker_schemas.errors import Code
from capbroker_schemas.network import Action
from capbroker_schemas.refusal import Refusal
from na_adapter.drivers import make_driver
from na_adapter.enforcer import Enforcer, driver_failed
from na_adapter.metrics import NetworkMetrics
from na_adapter.outlook.outlook import Outlook
from na_adapter.rules.booking import Booking
from na_adapter.rules.commands import Command, read_command
from na_adapter.rules.network_agent import NetworkAgent
from na_adapter.rules.partial_view import can_decide
from na_adapter.rules.session import Refused, Session, Unavailable
from na_adapter.settings import DomainSettings
from na_adapter.store.booking_repository import BookingRepository
from na_adapter.store.journal import Journal
from na_adapter.store.loader import Loader
from na_adapter.tracing import note_answer
from na_adapter.upkeep import Upkeep
from na_adapter.watch import Watch

# Past this many commitments at work, further commands wait in their stream.
_MAX_AT_WORK = 4096
_STEP_DOWN_AGAIN_S = 1.0


@dataclass(slots=True)
class _Job:
    command: Command
    traceparent: str | None
    position: Position
    done: bool = False


@dataclass(slots=True)
class _Look:
    done: asyncio.Event = field(default_factory=asyncio.Event)


class _StepDown:
    pass


class Dispatcher:
    """It is also the driver's `Host`."""

    def __init__(
        self,
        settings: DomainSettings,
        agent: NetworkAgent,
        repository: BookingRepository,
        loader: Loader,
        journal: Journal,
        term: Term,
        outlook: Outlook,
        metrics: NetworkMetrics,
        tracer: Tracer,
    ) -> None:
        self._agent = agent
        self._repository = repository
        self._loader = loader
        self._journal = journal
        self._term = term
        self._queues: dict[str, deque[_Job | _Look | _StepDown]] = {}
        self._in_stream_order: deque[_Job] = deque()
        self._has_room = asyncio.Event()
        # For a flow whose step down has failed, when that may be tried again.
        self._not_before: dict[str, float] = {}
        # Those whose release has begun, and has yet to succeed.
        self._leaving: set[str] = set()
        self._outlook = outlook
        self._metrics = metrics
        self._tracer = tracer
        self._stopped = asyncio.get_running_loop().create_future()
        self.watch = Watch(self._look_in_turn, term.tasks)
        self.driver = make_driver(settings, self)
        self._enforcer = Enforcer(settings, agent, self.driver, self._take_room_back, self._is_leaving)
        self._upkeep = Upkeep(settings, agent, self.driver, self._enforcer, self.watch)

    def resume(self, bookings: list[Booking]) -> None:
        """Take up bookings from the store, but for those that are known already."""
        agent, now = self._agent, clock.now()
        for booking in bookings:
            if booking.commitment_id in agent.bookings:
                continue
            agent.adopt(booking, now)
            if booking.is_live:
                self._enforcer.resume(booking)
                self._upkeep.note_end(booking.session)
                agent.books.pack_if_idle(booking, now)

    def settle(self) -> None:
        """Let time take its effect, and step down the flows that have not followed their allotment."""
        now = clock.now()
        self._upkeep.let_lapse(now)
        self._agent.settle(now)
        self._take_room_back(for_another=False)

    async def run(self) -> None:
        """Timers and callbacks are not among the term's tasks, so they learn here that those have been stopped."""
        self._upkeep.begin()
        try:
            await self._stopped
        finally:
            self.watch.stop()

    async def receive(self, deliveries: list[Delivery]) -> None:
        while len(self._queues) >= _MAX_AT_WORK:
            self._has_room.clear()
            await self._has_room.wait()
        jobs = [job for delivery in deliveries if (job := _read(delivery)) and not self.driver.loses_message()]
        await self._recall({job.command.commitment_id for job in jobs})
        for job in jobs:
            if not self._is_in_hand(job.command):
                self._in_stream_order.append(job)
                self._enqueue(job.command.commitment_id, job)

    def require_term(self) -> None:
        if not self._term.is_held:
            raise Unavailable("this adapter may no longer own the domain")

    async def save(self, session: Session) -> None:
        self._upkeep.note_change(session)
        await self._journal.commit()

    async def review(self, session: Session) -> None:
        if self._stopped.done():
            raise Unavailable("the adapter is stopping")
        # The look-up at the head of the queue may be past the point where it would notice.
        if not any(isinstance(work, _Look) for work in list(self._queues.get(session.commitment_id, ()))[1:]):
            self._enqueue(session.commitment_id, _Look())
        self._upkeep.note_change(session)
        stored = asyncio.create_task(self._journal.commit())
        await asyncio.wait([stored, self._stopped], return_when=asyncio.FIRST_COMPLETED)
        if stored.cancel():
            raise Unavailable("the adapter is stopping")

    def doubt_catalogue(self) -> None:
        self._outlook.catalogue_is_doubted.set()

    def report_leak(self, session: Session, reason: str, profile: str | None, session_id: str | None = None) -> None:
        self._metrics.count_leak()
        log.error(
            "a session may have leaked",
            commitment_id=session.commitment_id,
            trace_id=session.trace_id,
            device=session.device and session.device.address,
            profile=profile,
            session_id=session_id,
            reason=reason,
        )

    async def _recall(self, commitment_ids: set[str]) -> None:
        """Fetch the bookings that only the store has: those that have ended, even meanwhile, or are not read yet."""
        while unknown := [each for each in commitment_ids if each not in self._agent.bookings]:
            commitment_ids = commitment_ids.difference(unknown)
            self.resume(await persist(partial(self._repository.find, unknown)))

    async def _look_in_turn(self, commitment_id: str) -> None:
        if commitment_id not in self._queues:  # Else the work in hand plans the next look-up when it ends.
            self._enqueue(commitment_id, look := _Look())
            await look.done.wait()

    def _is_in_hand(self, command: Command) -> bool:
        """The Broker resends while a slow call is still running. One answer serves both."""
        if not (queue := self._queues.get(command.commitment_id)):
            return False
        return any(isinstance(job, _Job) and job.command.policy_revision == command.policy_revision for job in queue)

    def _enqueue(self, commitment_id: str, work: _Job | _Look | _StepDown) -> None:
        if commitment_id not in self._queues:
            self._queues[commitment_id] = deque()
            self._term.tasks.spawn(self._work_through(commitment_id))
        self._queues[commitment_id].append(work)

    async def _work_through(self, commitment_id: str) -> None:
        agent, queue = self._agent, self._queues[commitment_id]
        while queue:
            work = queue[0]
            if isinstance(work, _Look):
                await self._upkeep.look_up(commitment_id)
                work.done.set()
            elif isinstance(work, _StepDown):
                await self._step_down(commitment_id)
            else:
                with self._tracer.handle(work.command.action.value, work.traceparent) as span:
                    await self._carry_out(work)
                    note_answer(span, work.command, agent.bookings[commitment_id])
                await self._journal.commit()
            queue.popleft()
        del self._queues[commitment_id]
        if not self._upkeep.plan(commitment_id):
            self._put_away(commitment_id)
        self._has_room.set()

    def _put_away(self, commitment_id: str) -> None:
        if (booking := self._agent.bookings.get(commitment_id)) and booking.is_live:
            self._agent.books.pack_if_idle(booking, clock.now())
        else:
            self._agent.forget_if_ended(commitment_id)
            self._loader.note_ended(commitment_id)

    async def _carry_out(self, job: _Job) -> None:
        command, trace_id = job.command, job.traceparent and job.traceparent[3:35]
        while not can_decide(self._agent, command, now := clock.now()):
            await self._loader.progress()
        if call := self._agent.begin(command, now, trace_id):
            (self._leaving.add if command.action is Action.RELEASE else self._leaving.discard)(command.commitment_id)
            began = time.monotonic()
            failure = await _failure_of(self._enforcer.carry_out(call), call.booking.session)
            self._metrics.count_call(command.action, time.monotonic() - began, failure)
            if isinstance(failure, Refused) and not command.agreed:
                await self._loader.whole()  # The answer says which slower profiles would fit.
            self._agent.finish(call, failure, clock.now())
            if call.applies or command.action is Action.RELEASE:
                self._upkeep.note_outcome(call.booking, "apply" if call.applies else "release", failure)
        booking = self._agent.bookings[command.commitment_id]
        if not (booking.schedule or booking.session.is_open):
            self._enforcer.forget(booking)
            self._leaving.discard(command.commitment_id)
            self._not_before.pop(command.commitment_id, None)
        if self.driver.loses_message():
            self._agent.changes.lose_result(command.commitment_id)
        # After a crash the stream is read again from the oldest command that was not answered.
        job.done = True
        while self._in_stream_order and self._in_stream_order[0].done:
            self._journal.position = self._in_stream_order.popleft().position

    def _is_leaving(self, commitment_id: str) -> bool:
        for job in self._queues.get(commitment_id, ()):
            if isinstance(job, _Job) and job.command.action is Action.RELEASE:
                return True
        return commitment_id in self._leaving

    def _take_room_back(self, *, for_another: bool = True) -> None:
        now = clock.now()
        for commitment_id in self._agent.flows.must_step_down(now, for_another=for_another):
            # A command in hand brings the flow to its allotment by itself.
            if commitment_id not in self._queues and now >= self._not_before.get(commitment_id, 0):
                self._enqueue(commitment_id, _StepDown())

    async def _step_down(self, commitment_id: str) -> None:
        self._not_before.pop(commitment_id, None)
        if not self._agent.flows.is_above_allotment(commitment_id):
            return
        booking = self._agent.bookings[commitment_id]
        if failure := await _failure_of(self._enforcer.step_down(booking), booking.session):
            log.warning("cannot step a flow down", commitment_id=commitment_id, reason=str(failure))
            self._not_before[commitment_id] = clock.now() + _STEP_DOWN_AGAIN_S
            self._agent.flows.note_in_force(booking, clock.now())
        else:
            self._agent.standings.note_stepped_down(booking)
            self._metrics.count_step_down()
        self._agent.settle(clock.now())
        await self.save(booking.session)


async def _failure_of(work: Awaitable[None], session: Session) -> Refused | Unavailable | None:
    try:
        await work
    except (Refused, Unavailable) as error:
        return error
    except Exception:
        return driver_failed(session)
    return None


def _read(delivery: Delivery) -> _Job | None:
    try:
        command = read_command(delivery.body)
        named = ".".join(delivery.subject.split(".")[2:4])
        if command.commitment_id != named or not subjects.is_commitment_id(named):
            raise Refusal(Code.INVALID_REQUEST, "commitment_id: is not the one in the subject")
    except Refusal as refusal:
        log.warning("passed over a policy command", subject=delivery.subject[:256], reason=refusal.message)
        return None
    return _Job(command, traceparent_in(delivery.headers), delivery.position)
