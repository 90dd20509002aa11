"""Carries out policy commands on the network: in order for each commitment, and in parallel across them."""

import asyncio
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from weakref import WeakValueDictionary

from capbroker.database import persist
from capbroker.headers import Headers
from capbroker.logs import log
from capbroker.tail import Delivery, Position
from capbroker.tasks import Tasks
from na_adapter.booking_repository import BookingRepository
from na_adapter.drivers import make_driver
from na_adapter.drivers.base import Refused, Report, Session, Unavailable
from na_adapter.journal import Journal
from na_adapter.network_agent import Call, NetworkAgent
from na_adapter.settings import DomainSettings
from schemas import subjects
from schemas.decoding import decode_unbounded
from schemas.errors import Code, Refusal
from schemas.network import Action, PolicyCommand

# Past this many commitments at work, further commands wait in their stream.
_MAX_AT_WORK = 4096


@dataclass(slots=True)
class _Job:
    command: PolicyCommand
    trace_id: str | None
    position: Position
    done: bool = False


class Dispatcher:
    """It is also the driver's `Host`."""

    def __init__(
        self,
        settings: DomainSettings,
        agent: NetworkAgent,
        repository: BookingRepository,
        journal: Journal,
        tasks: Tasks,
    ) -> None:
        self._agent = agent
        self._repository = repository
        self._journal = journal
        self._tasks = tasks
        self._queues: dict[str, deque[_Job | Report]] = {}
        self._in_stream_order: deque[_Job] = deque()
        self._lanes: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._has_room = asyncio.Event()
        self.driver = make_driver(settings, self)
        journal.loses_result = self.driver.loses_message

    async def receive(self, deliveries: list[Delivery]) -> None:
        for delivery in deliveries:
            while len(self._queues) >= _MAX_AT_WORK:
                self._has_room.clear()
                await self._has_room.wait()
            job = _read(delivery)
            if job and not self.driver.loses_message() and not self._is_in_hand(job.command):
                self._in_stream_order.append(job)
                self._enqueue(job.command.commitment_id, job)

    async def save(self, session: Session) -> None:
        self._agent.changes.bookings[session.commitment_id] = self._agent.bookings[session.commitment_id]
        await self._journal.commit()

    def report(self, session: Session, report: Report) -> None:
        self._enqueue(session.commitment_id, report)

    def _is_in_hand(self, command: PolicyCommand) -> bool:
        """The Broker resends while a slow call is still running. One answer serves both."""
        queue = self._queues.get(command.commitment_id, ())
        return any(isinstance(job, _Job) and job.command.policy_revision == command.policy_revision for job in queue)

    def _enqueue(self, commitment_id: str, work: _Job | Report) -> None:
        if commitment_id not in self._queues:
            self._queues[commitment_id] = deque()
            self._tasks.spawn(self._work_through(commitment_id))
        self._queues[commitment_id].append(work)

    async def _work_through(self, commitment_id: str) -> None:
        agent, queue = self._agent, self._queues[commitment_id]
        if commitment_id not in agent.bookings and (
            ended := await persist(partial(self._repository.find, commitment_id))
        ):
            agent.adopt(ended)
        while queue:
            work = queue[0]
            if isinstance(work, Report):
                agent.take_report(commitment_id, work, time.time())
            else:
                await self._carry_out(work)
            await self._journal.commit()
            queue.popleft()
        del self._queues[commitment_id]
        agent.forget_if_ended(commitment_id)
        self._has_room.set()

    async def _carry_out(self, job: _Job) -> None:
        if call := self._agent.begin(job.command, time.time(), job.trace_id):
            failure: Refused | Unavailable | None = None
            try:
                await self._call_network(call)
            except (Refused, Unavailable) as error:
                failure = error
            except Exception:
                log.exception("the driver failed", commitment_id=job.command.commitment_id, trace_id=job.trace_id)
                failure = Unavailable("the driver failed; see the adapter's log")
            self._agent.finish(call, failure, time.time())
        # After a crash the stream is read again from the oldest command that was not answered.
        job.done = True
        while self._in_stream_order and self._in_stream_order[0].done:
            self._journal.position = self._in_stream_order.popleft().position

    async def _call_network(self, call: Call) -> None:
        command, session = call.command, call.booking.session
        applies = command.action in (Action.ACTIVATE, Action.SWITCH)
        is_same_flow = (session.device, session.server) == (command.device, command.server)
        if session.is_open and not (applies and is_same_flow):
            async with self._lane(session):
                await self.driver.remove(session)
            session.is_open, session.profile, session.confirmed = False, None, True
        if command.action is Action.RELEASE:
            return

        session.device, session.server = command.device, command.server
        profiles = {profile for stage in call.schedule for profile in stage.modes} & self._agent.ledger.profiles.keys()
        prepared = {profile for stage in call.booking.schedule for profile in stage.modes}
        if not (is_same_flow and profiles <= prepared):
            await self.driver.prepare(session, profiles)
        if applies:
            stage = call.schedule[0]
            async with self._lane(session):
                # I1 holds at the moment of action, and the wait for the lane may have been long.
                if command.not_after and command.not_after.timestamp() < time.time():
                    raise Unavailable("the command's not_after passed while it waited for the network")
                session.is_open = True
                await self.driver.apply(session, stage.profile, [each for each in stage.fallbacks if each in profiles])

    def _lane(self, session: Session) -> asyncio.Lock:
        return self._lanes.setdefault(self.driver.lane(session), asyncio.Lock())


def _read(delivery: Delivery) -> _Job | None:
    try:
        command = decode_unbounded(PolicyCommand, delivery.body)
        named = ".".join(delivery.subject.split(".")[2:4])
        if command.commitment_id != named or not subjects.is_commitment_id(named):
            raise Refusal(Code.INVALID_REQUEST, "commitment_id: is not the one in the subject")
    except Refusal as refusal:
        log.warning("passed over a policy command", subject=delivery.subject[:256], reason=refusal.message)
        return None
    trace_id = None
    with suppress(Refusal):
        trace_id = Headers.read(delivery.headers).trace_id
    return _Job(command, trace_id, delivery.position)
