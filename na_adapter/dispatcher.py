"""Orders the work on the network: in turn for each commitment, and in parallel across them."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable
from copy import deepcopy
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
from capbroker_schemas.decoding import decode_unbounded
from capbroker_schemas.errors import Code
from capbroker_schemas.network import Action, PolicyCommand
from capbroker_schemas.refusal import Refusal
from na_adapter.drivers import make_driver
from na_adapter.enforcer import Enforcer
from na_adapter.metrics import NetworkMetrics
from na_adapter.outlook.outlook import Outlook
from na_adapter.rules.booking import Booking
from na_adapter.rules.failures import Failures, Work
from na_adapter.rules.network_agent import NetworkAgent
from na_adapter.rules.session import Refused, Session, Unavailable
from na_adapter.settings import DomainSettings
from na_adapter.store.booking_repository import BookingRepository
from na_adapter.store.journal import Journal
from na_adapter.tracing import note_answer
from na_adapter.watch import Watch

# Past this many commitments at work, further commands wait in their stream.
_MAX_AT_WORK = 4096
_STEP_DOWN_AGAIN_S = 1.0
_DRIVER_FAILED = "the driver failed; see the adapter's log"


@dataclass(slots=True)
class _Job:
    command: PolicyCommand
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
        journal: Journal,
        term: Term,
        outlook: Outlook,
        metrics: NetworkMetrics,
        tracer: Tracer,
    ) -> None:
        self._agent = agent
        self._repository = repository
        self._journal = journal
        self._term = term
        self._queues: dict[str, deque[_Job | _Look | _StepDown]] = {}
        self._in_stream_order: deque[_Job] = deque()
        self._has_room = asyncio.Event()
        # For a flow whose step down has failed, when that may be tried again.
        self._not_before: dict[str, float] = {}
        # Those whose release has begun, and has yet to succeed.
        self._leaving: set[str] = set()
        self._failures = Failures()
        # When the network will end each session of which it has said so.
        self._ends: dict[str, float] = {}
        self._compute_only = settings.compute_only
        self._outlook = outlook
        self._metrics = metrics
        self._tracer = tracer
        self._stopped = asyncio.get_running_loop().create_future()
        self.watch = Watch(self._look_in_turn, term.tasks)
        self.driver = make_driver(settings, self)
        self._enforcer = Enforcer(settings, agent, self.driver, self._take_room_back, self._is_leaving)

    def resume(self, booking: Booking) -> None:
        """Take up a booking of an earlier run. A call that was cut short is settled by its first look-up."""
        self._agent.adopt(booking, clock.now())
        self._enforcer.resume(booking)
        self._note_end(booking.session)

    def settle(self) -> None:
        """Let time take its effect, and step down the flows that have not followed their allotment."""
        now = clock.now()
        for commitment_id in [each for each, end in self._ends.items() if end <= now]:
            self._lapse(commitment_id, now)
        self._agent.settle(now)
        self._take_room_back(for_another=False)

    async def run(self) -> None:
        """Timers and callbacks are not among the term's tasks, so they learn here that those have been stopped."""
        for commitment_id, booking in self._agent.bookings.items():
            if self._next_look_s(booking.session) is not None:
                self.watch.plan(commitment_id, 0)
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
        self._note_change(session)
        await self._journal.commit()

    async def review(self, session: Session) -> None:
        if self._stopped.done():
            raise Unavailable("the adapter is stopping")
        # The look-up at the head of the queue may be past the point where it would notice.
        if not any(isinstance(work, _Look) for work in list(self._queues.get(session.commitment_id, ()))[1:]):
            self._enqueue(session.commitment_id, _Look())
        self._note_change(session)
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
        """Bring back what the store remembers of ended commitments, also of those that end during the reading."""
        while unknown := [each for each in commitment_ids if each not in self._agent.bookings]:
            commitment_ids = commitment_ids.difference(unknown)
            for ended in await persist(partial(self._repository.find, unknown)):
                if ended.commitment_id not in self._agent.bookings:
                    self._agent.adopt(ended, clock.now())

    def _note_change(self, session: Session) -> None:
        self._agent.changes.bookings[session.commitment_id] = self._agent.bookings[session.commitment_id]
        self._note_end(session)

    def _note_end(self, session: Session) -> None:
        if (end := self.driver.ends_at(session)) is None:
            self._ends.pop(session.commitment_id, None)
        else:
            self._ends[session.commitment_id] = end

    def _lapse(self, commitment_id: str, now: float) -> None:
        """It goes by the clock, since a look-up may hang or wait for its turn."""
        booking = self._agent.bookings[commitment_id]
        if report := self.driver.lapse(booking.session):
            # The same profile is asked for again, so the job goes on as it was once the network answers.
            self._agent.take_report(commitment_id, report, now, blames_profile=False)
        self._agent.flows.note_in_force(booking, now)
        self._note_change(booking.session)

    def _note_outcome(self, booking: Booking, work: Work, failure: Refused | Unavailable | None) -> None:
        """Report a run of failures: to the agent for a running flow, and to the operator for a release."""
        commitment_id, session, failures, now = booking.commitment_id, booking.session, self._failures, clock.now()
        if failure is None or (work == "apply" and isinstance(failure, Refused)):
            if work == "look" and failures.was_reported(commitment_id, work):
                self._agent.standings.note_answering(booking)
            failures.end_run(commitment_id, work, "look")
            if self._is_on_network(session):  # Else it may have made no request.
                failures.note_answer()
            return
        has_lasted = failures.has_lasted(commitment_id, work, now)
        if work == "release":
            if has_lasted and failures.is_news(commitment_id, work):
                self.report_leak(session, f"its release keeps failing, and is tried again: {failure}", booking.applied)
            return
        if has_lasted:
            self._tell_of_failures(booking, work, failure)
        # Look-ups that each time out would take long to get round a large fleet.
        for due in self.watch.due if failures.is_silent(now) else ():
            if other := self._agent.bookings.get(due):
                self._tell_of_failures(other, "look", failure)

    def _is_on_network(self, session: Session) -> bool:
        return session.profile is not None and session.profile not in self._compute_only

    def _tell_of_failures(self, booking: Booking, work: Work, failure: Refused | Unavailable) -> None:
        is_at_stake = booking.started and (work == "apply" or self._is_on_network(booking.session))
        if is_at_stake and self._failures.is_news(booking.commitment_id, work):
            self._agent.standings.note_failing(booking, str(failure))

    async def _look_in_turn(self, commitment_id: str) -> None:
        if commitment_id not in self._queues:  # Else the work in hand plans the next look-up when it ends.
            self._enqueue(commitment_id, look := _Look())
            await look.done.wait()

    def _is_in_hand(self, command: PolicyCommand) -> bool:
        """The Broker resends while a slow call is still running. One answer serves both."""
        queue = self._queues.get(command.commitment_id, ())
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
                await self._look_up(commitment_id)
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
        booking = agent.bookings.get(commitment_id)
        pause_s = self._next_look_s(booking.session) if booking else None
        if booking:
            self._note_end(booking.session)
        self.watch.plan(commitment_id, pause_s)
        if not (booking and booking.is_live):
            self._failures.end_run(commitment_id, "apply", "look", "release")
        if pause_s is None:
            agent.forget_if_ended(commitment_id)
        self._has_room.set()

    def _next_look_s(self, session: Session) -> float | None:
        return self.driver.next_look_s(session) if self._is_watched(session) else None

    def _is_watched(self, session: Session) -> bool:
        return session.is_open or self.driver.expects_strays(session)

    async def _look_up(self, commitment_id: str) -> None:
        booking = self._agent.bookings.get(commitment_id)
        if not booking or not self._is_watched(booking.session):
            return
        session, before, report = booking.session, deepcopy(booking.session), None
        failure: Refused | Unavailable | None = None
        try:
            async with self._enforcer.lane(session):
                self.require_term()
                report = await self.driver.look_up(session)
        except (Refused, Unavailable) as error:
            log.warning("cannot look up a session", commitment_id=commitment_id, reason=str(error))
            failure = error
        except Exception:
            log.exception("the driver failed", commitment_id=commitment_id, trace_id=session.trace_id)
            failure = Unavailable(_DRIVER_FAILED)
        self._note_outcome(booking, "look", failure)
        if report:
            self._agent.take_report(commitment_id, report, clock.now())
        if report or session != before:
            self._agent.flows.note_in_force(booking, clock.now())
            await self.save(session)

    async def _carry_out(self, job: _Job) -> None:
        command, trace_id = job.command, job.traceparent and job.traceparent[3:35]
        if call := self._agent.begin(command, clock.now(), trace_id):
            (self._leaving.add if command.action is Action.RELEASE else self._leaving.discard)(command.commitment_id)
            began = time.monotonic()
            failure = await _failure_of(self._enforcer.carry_out(call), call.booking.session)
            self._metrics.count_call(command.action, time.monotonic() - began, failure)
            self._agent.finish(call, failure, clock.now())
            if call.applies or command.action is Action.RELEASE:
                self._note_outcome(call.booking, "apply" if call.applies else "release", failure)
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
        queued = (job.command for job in self._queues.get(commitment_id, ()) if isinstance(job, _Job))
        return commitment_id in self._leaving or any(each.action is Action.RELEASE for each in queued)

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
        log.exception("the driver failed", commitment_id=session.commitment_id, trace_id=session.trace_id)
        return Unavailable(_DRIVER_FAILED)
    return None


def _read(delivery: Delivery) -> _Job | None:
    try:
        command = decode_unbounded(PolicyCommand, delivery.body)
        named = ".".join(delivery.subject.split(".")[2:4])
        if command.commitment_id != named or not subjects.is_commitment_id(named):
            raise Refusal(Code.INVALID_REQUEST, "commitment_id: is not the one in the subject")
    except Refusal as refusal:
        log.warning("passed over a policy command", subject=delivery.subject[:256], reason=refusal.message)
        return None
    return _Job(command, traceparent_in(delivery.headers), delivery.position)
