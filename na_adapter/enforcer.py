"""Puts what the Network Agent has decided on the network, and never takes what is in force past the capacity."""

import asyncio
import time
from collections.abc import Callable, Iterator
from itertools import islice
from weakref import WeakValueDictionary

from capbroker_runtime import clock
from capbroker_runtime.tasks import wait_for
from capbroker_runtime.telemetry.logs import log
from capbroker_schemas.network import Action
from na_adapter.drivers.base import Driver
from na_adapter.rules.booking import Booking, Schedule, span_of
from na_adapter.rules.commands import Command, ends_of
from na_adapter.rules.network_agent import Call, NetworkAgent
from na_adapter.rules.overlaps import FlowsByDevice, share_time, share_traffic
from na_adapter.rules.session import Refused, Session, Unavailable
from na_adapter.settings import DomainSettings

# How long a command waits for others to give room back. After that the Broker sends it again.
_ROOM_S, _LOOK_AGAIN_S = 5.0, 0.25
# A simulated fleet may run thousands of flows on one address, and a warning is not worth a look at them all.
_NEIGHBOURS_CHECKED = 8
_WARNINGS_REMEMBERED = 1024
_OVERLAP = "the flow overlaps that of {} on the same device and at the same time"


class Enforcer:
    """Its caller sees to it that no two of these calls run at once for one commitment."""

    def __init__(
        self,
        settings: DomainSettings,
        agent: NetworkAgent,
        driver: Driver,
        take_room_back: Callable[[], None],
        is_leaving: Callable[[str], bool],
    ) -> None:
        """`take_room_back` has `step_down` called for each flow that holds more than its allotment."""
        self._agent = agent
        self._driver = driver
        self._take_room_back = take_room_back
        self._is_leaving = is_leaving
        self._compute_only = settings.compute_only
        self._most_sessions = settings.network.sessions_per_device if settings.network else None
        self._lanes: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._by_device = FlowsByDevice()
        self._room_was_freed = asyncio.Event()
        self._warned: set[str] = set()

    def resume(self, booking: Booking) -> None:
        self._driver.resume(booking.session, {profile for stage in booking.schedule for profile in stage.modes})
        self._by_device.add(booking.session)

    def forget(self, booking: Booking) -> None:
        self._by_device.discard(booking.session)

    def lane(self, session: Session) -> asyncio.Lock:
        return self._lanes.setdefault(self._driver.lane(session), asyncio.Lock())

    async def carry_out(self, call: Call) -> None:
        command, booking, session = call.command, call.booking, call.booking.session
        if command.action is Action.RELEASE:
            await self._remove(booking)
            return
        ends = ends_of(command)
        is_same_flow = (session.device, session.server) == ends
        profiles = {profile for stage in call.schedule for profile in stage.modes} & self._agent.ledger.profiles.keys()
        if (carried := profiles - self._compute_only) and not command.agreed:
            self._check_overlap(call, Session(command.commitment_id, *ends))
        if not (call.applies and is_same_flow):
            await self._remove(booking)
        if carried and not (is_same_flow and call.earlier):  # Compute alone is no flow, and has no rivals.
            self._by_device.discard(session)
            session.device, session.server = ends
            self._by_device.add(session)
        if carried and not (is_same_flow and carried <= {each for stage in call.earlier for each in stage.modes}):
            self._require_right_to(command)
            await self._driver.prepare(session, carried)
        while call.applies and not await self._apply(call):
            pass

    async def step_down(self, booking: Booking) -> None:
        agent, session = self._agent, booking.session
        if (profile := agent.step_down_to(booking)) and agent.occupy(booking, profile, clock.now()):
            try:
                async with self.lane(session):
                    self._driver.host.require_term()
                    await self._put(
                        booking, profile, agent.flows.running[booking.commitment_id].stage.down_from(profile)
                    )
                return
            except Refused:
                pass
        await self._remove(booking)

    async def _apply(self, call: Call) -> bool:
        """False if the allotment has changed while the flow waited for its lane."""
        agent, booking, session = self._agent, call.booking, call.booking.session
        self._wait_for_rival(booking)
        if (profile := await self._take_room(call)) is None:
            await self._remove(booking)
            return True
        async with self.lane(session):
            if self._in_the_way(session) or agent.target(call) != profile:
                return False
            self._require_right_to(call.command)
            if not agent.occupy(booking, profile, clock.now()):
                return False
            await self._put(booking, profile, call.schedule[0].down_from(profile))
        return True

    async def _take_room(self, call: Call) -> str | None:
        """The profile that the flow is allotted, once others have given back what it needs. With None it waits."""
        agent, booking, deadline = self._agent, call.booking, time.monotonic() + _ROOM_S
        while True:
            await asyncio.sleep(0)  # So that one allotment serves all commands that came together.
            agent.settle(now := clock.now())
            profile = agent.target(call)
            if profile is None or agent.flows.has_room(booking, profile, now):
                return profile
            if time.monotonic() > deadline:
                raise Unavailable("other flows have yet to give back the room")
            self._take_room_back()
            if agent.flows.is_in_the_way(booking, profile):
                await self._remove(booking)  # Else two that trade resources would wait for each other.
            else:
                await wait_for(self._room_was_freed, _LOOK_AGAIN_S)

    async def _put(self, booking: Booking, profile: str, declared: list[str]) -> None:
        booking.session.is_open = True
        fallbacks = [each for each in declared[1:] if each in self._agent.ledger.profiles]
        try:
            await self._driver.apply(booking.session, profile, fallbacks)
        except Refused:
            self._agent.note_refused(booking, profile, clock.now())
            raise
        self._note_applied(booking, profile)

    async def _remove(self, booking: Booking) -> None:
        session = booking.session
        if not session.is_open:
            return
        async with self.lane(session):
            self._driver.host.require_term()
            await self._driver.remove(session)
        session.is_open, session.profile, session.confirmed = False, None, True
        self._note_applied(booking, None)
        for commitment_id, rival in list(self._agent.books.blocked.items()):
            waiting = self._agent.bookings[commitment_id]
            # Where a device has several sessions, any that leaves makes way.
            if rival == booking.commitment_id or (self._most_sessions and not self._in_the_way(waiting.session)):
                self._agent.books.block(waiting, None, clock.now())

    def _note_applied(self, booking: Booking, profile: str | None) -> None:
        self._agent.note_applied(booking, profile, clock.now())
        self._room_was_freed.set()
        self._room_was_freed.clear()

    def _require_right_to(self, command: Command) -> None:
        """I1 holds at the moment of action. An earlier call, or the wait for room, may have been long."""
        self._driver.host.require_term()
        if command.not_after and command.not_after.timestamp() < clock.now():
            raise Unavailable("the command's not_after passed while it waited for the network")

    def _wait_for_rival(self, booking: Booking) -> None:
        rival = self._in_the_way(booking.session)
        if rival and self._is_leaving(rival):
            raise Unavailable(f"the flow of {rival} has yet to leave the network")
        if rival != self._agent.books.blocked.get(booking.commitment_id):
            self._agent.books.block(booking, rival, clock.now())

    def _in_the_way(self, session: Session) -> str | None:
        """A commitment whose flow must leave the network before this one can be put there."""
        is_open = self._agent.bookings.is_open
        rival = next(self._rivals(session, is_open), None)
        if rival or session.is_open or not self._most_sessions:
            return rival
        holders = sorted(set(filter(is_open, self._by_device.beside(session))))
        return max(holders, key=self._is_leaving) if len(holders) >= self._most_sessions else None

    def _check_count(self, schedule: Schedule, wanted: Session, most: int) -> None:
        others = set(filter(self._meeting(schedule), self._by_device.beside(wanted)))
        stages = [(other, stage) for other in others for stage in self._agent.schedule_in_hand(other)]
        # The count rises only where a phase begins.
        for at in sorted({stage.start for stage in schedule} | {stage.start for _, stage in stages}):
            holders = sorted({other for other, stage in stages if stage.start <= at < stage.end})
            if len(holders) >= most and any(stage.start <= at < stage.end for stage in schedule):
                raise Refused(
                    f"device: this network's sessions_per_device is {most}, and the device is booked for"
                    f" {', '.join(holders)} at the same time; choose another time, or make one flow of them"
                )

    def _check_overlap(self, call: Call, wanted: Session) -> None:
        meets = self._meeting(call.schedule)
        for rival in self._rivals(wanted, meets):
            raise Refused(f"{_OVERLAP.format(rival)}; choose another time, server or ports")
        if self._most_sessions:
            self._check_count(call.schedule, wanted, self._most_sessions)
        if not self._driver.overlaps(wanted, wanted):
            for other in filter(meets, islice(self._by_device.beside(wanted), _NEIGHBOURS_CHECKED)):
                if share_traffic(wanted, self._agent.bookings.peek(other).session, by_protocol=True):
                    self._warn(call, wanted, other)
                    return

    def _warn(self, call: Call, wanted: Session, other: str) -> None:
        call.warnings.append(f"{_OVERLAP.format(other)}, which a real network would refuse")
        address = wanted.device.address if wanted.device else ""
        if address not in self._warned and len(self._warned) < _WARNINGS_REMEMBERED:
            self._warned.add(address)
            log.warning("flows overlap", commitment_id=wanted.commitment_id, device=address, reason=call.warnings[-1])

    def _meeting(self, schedule: Schedule) -> Callable[[str], bool]:
        """A test of whether another commitment is booked at some time of the schedule, and is not on its way out."""
        agent, (start, end) = self._agent, span_of(schedule)
        return lambda other: (
            agent.bookings.may_touch(other, start, end)
            and share_time(schedule, agent.schedule_in_hand(other))
            and not self._is_leaving(other)
        )

    def _rivals(self, session: Session, counts: Callable[[str], bool]) -> Iterator[str]:
        """The commitments that count, and whose flows the network could not tell from this one."""
        overlaps = self._driver.overlaps
        if overlaps(session, session):  # A simulated one has none.
            for each in self._by_device.beside(session):
                if counts(each) and overlaps(session, self._agent.bookings.peek(each).session):
                    yield each


def driver_failed(session: Session) -> Unavailable:
    """Call this while handling an error that a driver should not have raised."""
    log.exception("the driver failed", commitment_id=session.commitment_id, trace_id=session.trace_id)
    return Unavailable("the driver failed; see the adapter's log")
