"""Keeps all that follows from a booking in step with it: the ledger, its flow's demand, and the look ahead."""

from na_adapter.rules import doubts
from na_adapter.rules.booking import Booking, Schedule, Stage, overrun
from na_adapter.rules.bookings import Bookings
from na_adapter.rules.flows import Flows
from na_adapter.rules.ledger import Ledger
from na_adapter.rules.lookout import Lookout
from na_adapter.rules.past import Past
from na_adapter.rules.phase_ends import PhaseEnds
from na_adapter.rules.standings import Standings

# The priority of a flow that its workflow has left behind.
_BELOW_ALL = -(2**32)
_BLOCKED = "the flow of {} on the same device has yet to leave the network"


class Books:
    def __init__(
        self, ledger: Ledger, bookings: Bookings, flows: Flows, standings: Standings, lookout: Lookout
    ) -> None:
        self._ledger = ledger
        self._bookings = bookings
        self._flows = flows
        self._standings = standings
        self._lookout = lookout
        # Counts the changes to what is booked, so that a reader can tell whether its envelope is outdated.
        self.version = 0
        # For each flow that waits for another of its device to leave the network, that other.
        self.blocked: dict[str, str] = {}
        self._doubting: dict[str, Booking] = {}
        self._phase_ends = PhaseEnds(bookings)
        self.past = Past(flows.running)

    def book(self, booking: Booking, schedule: Schedule, now: float) -> None:
        self.past.note_rebooking(booking, schedule, now)
        self._ledger.book(booking, schedule)
        self.version += 1
        self._lookout.note_booked(booking, now)
        self.restate(booking, now)
        self._phase_ends.note_booked(booking)

    def book_overruns(self, now: float) -> None:
        """The network never switches by the clock, so a phase stays booked past its end until the next is entered."""
        for booking in self._phase_ends.reached(now):
            flow, is_asking = self._flows.running[booking.commitment_id], self.is_asking(booking)
            stage, end = flow.stage, booking.overruns_at
            self.book(booking, overrun(booking.schedule, booking.overrun_s, now + booking.paused_left_s), now)
            booking.overrun_s += booking.overruns_at - end
            if is_asking:
                self.demand(booking, stage, flow.demand.priority, now)

    def drop_expired_doubts(self, now: float) -> None:
        for booking in list(self._doubting.values()):
            if doubts.drop_expired(booking, now):
                self._standings.revise(booking)
                if not self.is_asking(booking):
                    self.restate(booking, now)
                self._lookout.note_good_news()
            if not booking.doubts:
                self._doubting.pop(booking.commitment_id, None)

    def pack_if_idle(self, booking: Booking, now: float) -> None:
        """Call this while no work on the booking is in hand."""
        commitment_id = booking.commitment_id
        if booking.idle_until(now) and not (
            (booking.told or booking.risk or booking.has_news)
            or self._lookout.watches(commitment_id)
            or self._standings.watches(commitment_id)
            or commitment_id in self._doubting
        ):
            self._bookings.pack(booking)

    def restate(self, booking: Booking, now: float) -> None:
        """Bring the flow's demand in line with its booking."""
        if booking.started:
            self.demand(booking, booking.schedule[0], _BELOW_ALL if booking.is_left_behind else booking.priority, now)
        else:
            self._flows.leave(booking.commitment_id)
            self.blocked.pop(booking.commitment_id, None)

    def demand(self, booking: Booking, stage: Stage, priority: int, now: float) -> None:
        is_gone = priority == _BELOW_ALL and not booking.session.profile
        modes = [] if is_gone or booking.commitment_id in self.blocked else stage.down_from(stage.ceiling)
        # An agent may ask again for what the network has failed on. A flow that it has degraded keeps its room.
        asked = None if booking.schedule and stage is booking.schedule[0] else stage.profile
        known = self._ledger.profiles
        modes = [each for each in modes if each in known and (each == asked or not booking.doubts.get(each))]
        self._flows.enter(booking, stage, modes, priority, now)
        if booking.doubts:
            self._doubting[booking.commitment_id] = booking

    def is_asking(self, booking: Booking) -> bool:
        """Whether the flow's demand is that of a command which is not booked yet."""
        flow = self._flows.running.get(booking.commitment_id)
        return flow is not None and not (booking.started and flow.stage is booking.schedule[0])

    def block(self, booking: Booking, rival: str | None, now: float) -> None:
        """Have a flow wait for a rival that the network could not tell from it, or with None go on."""
        if self.blocked.pop(booking.commitment_id, None) != rival:
            self._standings.revise(booking, rival and _BLOCKED.format(rival))
        if rival:
            self.blocked[booking.commitment_id] = rival
        if flow := self._flows.running.get(booking.commitment_id):
            self.demand(booking, flow.stage, flow.demand.priority, now)

    def why_blocked(self, booking: Booking) -> str | None:
        rival = self.blocked.get(booking.commitment_id)
        return rival and _BLOCKED.format(rival)
