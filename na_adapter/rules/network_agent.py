"""The Network Agent's rules for one domain. No I/O and no clock: what must be stored or sent is left in `changes`.

Three things are kept apart. The ledger's promises decide admission. The allotment decides what each running flow has
now. The forecast only warns.

A policy command is handled in two halves, around the network call. One that asks for something new holds its room in
`begin` and is booked in `finish`, so a refusal keeps the previous booking. One that only moves an agreement is booked
at once, since the workflow has moved on whatever the network says. After any of these, `settle` tells those affected.
"""

from dataclasses import dataclass, field

from capbroker_schemas.capacity import CapacityChange
from capbroker_schemas.limits import MAX_QUEUED
from capbroker_schemas.network import Action, Result, Supportable
from na_adapter.rules import doubts, limits
from na_adapter.rules.admission import Admission, earliest_start, usable
from na_adapter.rules.booking import Answer, Booking, Place, Schedule, pieces_of, schedule_of
from na_adapter.rules.bookings import Bookings
from na_adapter.rules.books import Books
from na_adapter.rules.capacity import FOREVER, Capacity, Change
from na_adapter.rules.commands import Command
from na_adapter.rules.flows import Flows
from na_adapter.rules.ledger import Ledger
from na_adapter.rules.lookout import Lookout
from na_adapter.rules.preview import Trial
from na_adapter.rules.queue import Queue
from na_adapter.rules.session import Refused, Report, Session, Unavailable
from na_adapter.rules.standings import Changes, Kind, Standings

# The queue is also looked at this often, as time alone makes room.
_QUEUE_S = 0.2
_APPLYING = Action.ACTIVATE, Action.SWITCH


@dataclass(slots=True)
class Call:
    """A command that has been admitted, and waits for the network."""

    command: Command
    booking: Booking
    schedule: Schedule
    # What the booking had, and the domain's capacity, when the command came.
    earlier: Schedule
    capacity: Capacity
    applies: bool
    warnings: list[str] = field(default_factory=list)


class NetworkAgent:
    def __init__(self, ledger: Ledger, lead_s: float) -> None:
        self.ledger = ledger
        self.bookings = Bookings()
        self.flows = Flows(ledger, lead_s)
        self._admission = Admission(ledger, self.bookings)
        self.queue = Queue(self._admission)
        self.standings = Standings(ledger, self.flows)
        self._lookout = Lookout(ledger, self.bookings, self.flows, self.standings)
        self.books = Books(ledger, self.bookings, self.flows, self.standings, self._lookout)
        self._in_hand: dict[str, Schedule] = {}
        self._queue_at = 0.0

    @property
    def changes(self) -> Changes:
        return self.standings.changes

    @property
    def version(self) -> int:
        return self.books.version

    @property
    def next_look_at(self) -> float:
        """When `settle` next has work on the time ahead."""
        return self._lookout.next_look_at if self.ledger.is_whole else FOREVER

    def take_changes(self) -> Changes:
        changes, self.standings.changes = self.changes, Changes()
        return changes

    def adopt(self, booking: Booking, now: float) -> None:
        """Take up a booking from the store."""
        booking.compact()
        self.bookings.add(booking)
        booking.started_at = booking.started_at or booking.started * booking.booked_at
        schedule, booking.schedule = booking.schedule, ()
        if told := booking.told:
            booking.told = {stage.phase: told[stage.phase] for stage in schedule if stage.phase in told}
        self.books.book(booking, schedule, now)
        if booking.started:
            self.books.past.note([booking], self.ledger.capacity, now)
        else:  # That of a running flow was noted as it entered.
            self.flows.note_in_force(booking, now)
        if booking.place:
            self.queue.join(booking, booking.place)
        if booking.told:
            self.standings.revise(booking)
            self.standings.limited[booking.commitment_id] = booking  # The first offer comes before any telling.

    def forget_if_ended(self, commitment_id: str) -> None:
        """Call this once its changes are stored. From then on the store alone remembers the release."""
        if (booking := self.bookings.get(commitment_id)) and not booking.is_live:
            self.bookings.remove(commitment_id)

    def begin(self, command: Command, now: float, trace_id: str | None = None) -> Call | None:
        """None if the command could be answered without the network."""
        commitment_id, revision = command.commitment_id, command.policy_revision
        booking = self.bookings.get(commitment_id) or self.bookings.add(Booking(Session(commitment_id)))
        if command.action is Action.LEAVE:
            self._take_notice(booking, command, now)
            return None
        if revision < booking.revision:
            result = Result(policy_revision=revision, ok=False, code="superseded", latest=booking.revision)
            self.changes.messages.append((commitment_id, result))
            return None
        if revision == booking.revision and booking.answer and booking.answer.code not in ("expired", "unavailable"):
            self.standings.answer(booking, now)
            return None
        booking.revision, booking.answer, booking.session.trace_id = revision, None, trace_id
        booking.booked_at = booking.booked_at if booking.is_live else now
        if command.action is not Action.RELEASE and command.not_after and command.not_after.timestamp() < now:
            self._answer(booking, now, "expired", "the command's not_after has passed")
            return None

        self.books.book_overruns(now)
        self.queue.leave(booking)
        self._admission.let_go(commitment_id)
        schedule = () if command.action is Action.RELEASE else schedule_of(command, booking.schedule, now)
        call = Call(command, booking, schedule, booking.schedule, self.ledger.capacity, command.action in _APPLYING)
        if unknown := [stage.profile for stage in schedule if stage.profile not in self.ledger.profiles]:
            self._refuse(call, f"the domain has no profile {unknown[0]!r}", self.ledger, now)
            return None
        if schedule and not command.agreed and not self._admit(call, now):
            return None
        self.standings.answering.add(commitment_id)
        self._in_hand[commitment_id] = schedule
        if command.agreed and schedule:
            self._accept(call, now)
        elif call.applies:
            self.books.demand(booking, schedule[0], command.priority, now)
        return call

    def schedule_in_hand(self, commitment_id: str) -> Schedule:
        """What is booked for it, or is about to be."""
        return self._in_hand.get(commitment_id) or self.bookings.peek(commitment_id).schedule

    def target(self, call: Call) -> str | None:
        """The profile to apply for the command, once settled. With None the flow waits."""
        command, flow = call.command, self.flows.running[call.booking.commitment_id]
        profile = flow.allotted and flow.stage.lower(flow.stage.profile, flow.allotted)
        if profile != flow.stage.profile and not command.agreed and not (profile and command.elastic):
            raise Refused(self.books.why_blocked(call.booking) or f"there is no room for {flow.stage.profile!r} now")
        return profile

    def step_down_to(self, booking: Booking) -> str | None:
        """The profile for a flow that holds more than its allotment. With None it is removed."""
        flow, need = self.flows.running[booking.commitment_id], self.ledger.packed_need
        modes = flow.stage.down_from(flow.allotted and flow.stage.lower(flow.stage.profile, flow.allotted))
        fitting = (each for each in modes if self.ledger.fields.fits(need(each), need(flow.allotted)))
        return next((each for each in fitting if each in flow.modes), None)

    def occupy(self, booking: Booking, profile: str, now: float) -> bool:
        """Count the profile as in force from before the network is asked for it. False if there is no room yet."""
        if not self.flows.has_room(booking, profile, now):
            return False
        need = self.ledger.packed_need
        # An earlier call with no known outcome may have left more in force.
        if not (booking.applying and self.ledger.fields.fits(need(profile), need(booking.applying))):
            booking.applying = profile
        self.flows.note_in_force(booking, now)
        return True

    def note_applied(self, booking: Booking, profile: str | None, now: float) -> None:
        """The network has taken the profile, or with None has removed the flow."""
        booking.applied, booking.applying = profile, None
        doubts.note_applied(booking, profile, now)
        self.flows.note_in_force(booking, now)
        if booking.doubts and not self.books.is_asking(booking):
            self.books.restate(booking, now)

    def note_refused(self, booking: Booking, profile: str, now: float) -> None:
        booking.applying = None
        doubts.note_refused(booking, profile, self.ledger.profiles, now)

    def finish(self, call: Call, failure: Refused | Unavailable | None, now: float) -> None:
        booking, command = call.booking, call.command
        self._admission.let_go(command.commitment_id)
        del self._in_hand[command.commitment_id]
        self.flows.note_in_force(booking, now)
        if failure is None:
            booking.accepted_revision = command.policy_revision
            if not (command.agreed and call.schedule):
                self._accept(call, now)
            if command.tentative:
                left = self.ledger.beyond(pieces_of(call.earlier), pieces_of(call.schedule))
                self._admission.hold(booking.commitment_id, booking.priority, left)
            self._answer(booking, now, warnings=call.warnings or None)
            if call.capacity is not self.ledger.capacity and call.schedule and not command.agreed:
                self._lookout.warn(now, call.capacity, "capacity ran out while the network was being set up")
            return
        if not (call.earlier or booking.session.is_open):
            booking.started = False
            self.books.book(booking, (), now)
        self.books.restate(booking, now)
        self._allot(now)
        if isinstance(failure, Unavailable) or command.action is Action.RELEASE:
            self._answer(booking, now, "unavailable", str(failure))
        else:
            self._refuse(call, str(failure), self.ledger, now, is_for_room=False)

    def change_capacity(self, request: CapacityChange, now: float) -> None:
        change = Change.requested(request, now)
        self._take_capacity(
            self.ledger.capacity.with_change(change, now), f"capacity changed to {change.in_words(now)}", now
        )

    def withdraw_change(self, change_id: str, now: float) -> None:
        self._take_capacity(self.ledger.capacity.without(change_id, now), "a change of capacity was withdrawn", now)

    def redate_changes(self, now: float) -> None:
        capacity = self.ledger.capacity
        if (changes := [each.redated(now) for each in capacity.changes]) != list(capacity.changes):
            self._take_capacity(Capacity(capacity.configured, changes), "the clock was set back", now)

    def preview(self, request: CapacityChange, now: float) -> Trial:
        self.settle(now)
        capacity = self.ledger.capacity.with_change(Change.requested(request, now), now)
        return Trial(self.ledger, capacity, self.bookings, self.flows, now)

    def settle(self, now: float) -> None:
        """Do what the bookings, the capacity and the time now call for. With nothing new, this costs almost nothing."""
        self.books.book_overruns(now)
        self.books.drop_expired_doubts(now)
        self._allot(now)
        self._lookout.look(now)
        self._call_queue(now)
        self.standings.tell(now)

    def remind(self) -> None:
        """Repeat what the Broker has not answered. Call this when the log may have forgotten some messages."""
        for booking in self.bookings.at_hand():
            if booking.has_news:
                is_short = any(
                    stage.profile not in booking.told.get(stage.phase, stage.modes) for stage in booking.schedule
                )
                kind: Kind = "degraded" if is_short else "restored"
                self.standings.revise(booking, "the network still cannot carry the plan" if is_short else None, kind)

    def take_report(self, commitment_id: str, report: Report, now: float, *, blames_profile: bool = True) -> None:
        booking = self.bookings.get(commitment_id)
        if not booking or not booking.started or report.about != (booking.applied or booking.schedule[0].profile):
            return  # It concerns a profile that the flow has left.
        self.standings.revise(booking, report.reason, report.kind)
        in_force = {"restored": report.about, "degraded": report.profile or booking.session.profile}
        booking.session.profile = in_force.get(report.kind)
        if blames_profile or report.kind != "lost":
            doubts.take_report(booking, report, self.ledger.profiles, now)
        self.books.restate(booking, now)
        self.flows.note_in_force(booking, now)

    def _call_queue(self, now: float) -> None:
        if self.queue and self.ledger.is_whole and now >= self._queue_at:
            self._queue_at = now + _QUEUE_S
            for booking in self.queue.call(now):
                self.standings.revise(booking, "its turn has come", "restored")

    def _take_notice(self, booking: Booking, notice: Command, now: float) -> None:
        if booking.started and notice.policy_revision >= booking.revision:
            booking.is_left_behind = booking.schedule[0].phase != notice.phase
            self.books.restate(booking, now)
            self.standings.revise(booking, "the network cannot carry the current phase", "degraded")

    def _admit(self, call: Call, now: float) -> bool:
        """Hold the room that the command adds, or answer that there is none."""
        booking, command, queueing = call.booking, call.command, call.command.queue
        claims = self.ledger.beyond(pieces_of(call.schedule), pieces_of(booking.schedule))
        if not (queueing or self.queue) and self.ledger.fits(claims, now):  # As nearly always.
            self._admission.hold(booking.commitment_id, command.priority, claims)
            return True
        since = queueing.since.timestamp() if queueing else now
        for preempt in (False, True) if command.preempt else (False,):
            ledger = self._admission.ledger_for(command.priority, preempt)
            shortfall = ledger.shortfall(claims, now)
            first = (
                [] if booking.started else self.queue.room_of_the_first(ledger, booking, command.priority, since, now)
            )
            with ledger.setting_aside(first):
                if first and not shortfall and not ledger.fits(claims, now):
                    shortfall = "it would delay the first in the queue"
                if not shortfall and not (queueing and queueing.place_only):
                    self._admission.hold(booking.commitment_id, command.priority, claims)
                    return True
                if preempt == command.preempt and not queueing:
                    self._refuse(call, shortfall or "", ledger, now)
        if queueing:
            self._enqueue(call, shortfall or "the envelope does not list its phases", now)
        return False

    def _enqueue(self, call: Call, reason: str, now: float) -> None:
        booking, command, queueing = call.booking, call.command, call.command.queue
        assert queueing is not None
        self.books.book(booking, (), now)
        if self.queue.is_full:
            self._refuse(call, f"{reason}, and the queue has its limit of {MAX_QUEUED}", self.ledger, now)
            return
        since, start, until = (each.timestamp() for each in (queueing.since, queueing.start, queueing.until))
        booking.priority = command.priority
        self.queue.join(
            booking, Place(call.schedule, since, start, until, queueing.ahead, command.preempt, queueing.elsewhere)
        )
        if queueing.ahead:
            self._queue_at = 0
        self._answer(booking, now, "queued", reason, earliest=earliest_start(self.ledger, booking, call.schedule, now))

    def _accept(self, call: Call, now: float) -> None:
        booking, command, schedule = call.booking, call.command, call.schedule
        earlier = booking.schedule
        is_same_phase = booking.started == call.applies and _first_phase(earlier) == _first_phase(schedule)
        if not is_same_phase:
            booking.doubts = {}
        booking.priority, booking.started, booking.is_left_behind = command.priority, call.applies, False
        booking.started_at = booking.started_at or call.applies * now
        if (
            not (is_same_phase and command.agreed and call.applies and schedule[0].end <= booking.schedule[0].end)
            or booking.paused_left_s
        ):
            booking.overrun_s = 0
        booking.paused_left_s = max(0, schedule[0].end - now) if command.paused and call.applies else 0
        self.books.book(booking, schedule, now)
        has_moved = not (is_same_phase and command.agreed)
        limits.carry_over(self.ledger, booking, earlier, now, agreed=command.agreed, moved=has_moved)
        self._lookout.note_booked(booking, now)
        if has_moved:
            self._lookout.note_good_news()
            self._queue_at = 0

    def _refuse(self, call: Call, reason: str, ledger: Ledger, now: float, *, is_for_room: bool = True) -> None:
        booking, schedule = call.booking, call.schedule
        supportable = booking.told if call.command.agreed else usable(ledger, booking, schedule, now)
        limits.note_refused(booking, schedule, supportable)
        earliest = earliest_start(ledger, booking, schedule, now) if is_for_room and not booking.started else None
        self._answer(booking, now, "refused", reason, supportable or None, earliest)

    def _answer(
        self,
        booking: Booking,
        now: float,
        code: str | None = None,
        reason: str | None = None,
        supportable: Supportable | None = None,
        earliest: float | None = None,
        warnings: list[str] | None = None,
    ) -> None:
        booking.answer = Answer(booking.revision, code is None, code, reason, supportable, earliest, warnings)
        self.standings.answer(booking, now)

    def _take_capacity(self, capacity: Capacity, reason: str, now: float) -> None:
        self.settle(now)
        before, self.ledger.capacity = self.ledger.capacity, capacity
        self.changes.capacity = True
        self.books.version += 1
        self._queue_at = 0
        self.flows.allot_soon()
        self._allot(now, reason)
        self._lookout.warn(now, before, reason)
        if before.is_ever_below(capacity, now):
            self._lookout.offer(now)
        self.standings.tell(now)

    def _allot(self, now: float, reason: str | None = None) -> None:
        for flow in self.flows.allot(now):
            self.standings.revise(flow.booking, reason)


def _first_phase(schedule: Schedule) -> str | None:
    return schedule[0].phase if schedule else None
