"""Keeps each booking's standing true of the time ahead: who is at risk, who must plan for less, and who can have more.

Only a reported drop limits a later phase, and only good news lifts a limit. A fallback moves the phases after it, and
if that could limit others in turn, a crowded cell would never come to rest.

Warnings and offers may concern any time, so none is made until the whole ledger has been read from the store.
"""

from capbroker_schemas.fields import clock_time
from na_adapter.rules.admission import on_profile, usable
from na_adapter.rules.booking import Booking, Risk, Stage, pieces_of
from na_adapter.rules.bookings import Bookings
from na_adapter.rules.capacity import FOREVER, Capacity
from na_adapter.rules.flows import Flows
from na_adapter.rules.forecast import Overbooking, Shortage, forecast
from na_adapter.rules.ledger import Claim, Ledger
from na_adapter.rules.standings import Standings, with_limit

# A look at many bookings is followed by a pause, which keeps a crowded cell to about a tenth of a core.
_PAUSE_S, _FORECAST_PAUSE_S_EACH, _OFFER_PAUSE_S_EACH = 0.02, 2e-4, 2e-3
# While many follow a drop, a forecast would warn of clashes that are about to go. So it waits a while for a lull.
_LULL_S, _PATIENCE_S_EACH = 0.03, 1.5e-3


class Lookout:
    def __init__(self, ledger: Ledger, bookings: Bookings, flows: Flows, standings: Standings) -> None:
        self._ledger = ledger
        self._bookings = bookings
        self._flows = flows
        self._standings = standings
        # Those with a stage that has left its promised time, and those that the last forecast found short.
        self._moved: dict[str, Booking] = {}
        self._short: dict[str, Booking] = {}
        self._forecast_at = self._offer_at = self._lift_at = 0.0
        self._forecast_not_before = self._offer_not_before = self._forecast_by = 0.0

    def note_booked(self, booking: Booking, now: float) -> None:
        self._forecast_at = 0
        self._forecast_not_before = max(self._forecast_not_before, min(now + _LULL_S, self._forecast_by))
        for stage in booking.schedule:
            if stage.promised_time:
                self._moved[booking.commitment_id] = booking
                break
        else:
            self._moved.pop(booking.commitment_id, None)
        if booking.risk or booking.told:
            self._short[booking.commitment_id] = booking

    def watches(self, commitment_id: str) -> bool:
        return commitment_id in self._moved or commitment_id in self._short

    def note_good_news(self) -> None:
        self._forecast_at = self._offer_at = self._lift_at = 0

    @property
    def next_look_at(self) -> float:
        return min(max(self._forecast_at, self._forecast_not_before), max(self._offer_at, self._offer_not_before))

    def look(self, now: float) -> None:
        if now >= max(self._forecast_at, self._forecast_not_before):
            self.warn(now)
        if now >= max(self._offer_at, self._offer_not_before):
            self.offer(now)

    def warn(self, now: float, dropped_from: Capacity | None = None, reason: str | None = None) -> None:
        """`dropped_from` is the capacity before a drop that has just been reported, for that `reason`."""
        if not self._ledger.is_whole:
            return
        overbooking = Overbooking(self._ledger, now)
        self._renew_promises(overbooking)
        shortages: dict[str, list[Shortage]] = {}
        involved = self._bookings.touching(overbooking.touches)
        for shortage in forecast(self._ledger, overbooking, involved, self._flows.running):
            shortages.setdefault(shortage.booking.commitment_id, []).append(shortage)
        may_lift = now >= self._lift_at or dropped_from is not None or not overbooking.stretches
        before, self._short = self._short, {each: self._bookings[each] for each in shortages}
        for commitment_id, booking in (before | self._short).items():
            self._take_shortages(booking, shortages.get(commitment_id, []), dropped_from, reason, may_lift)
            if booking.told and not may_lift:
                self._short[commitment_id] = booking
        self._forecast_at = self._lift_at = overbooking.stretches[0][1] if overbooking.stretches else FOREVER
        cost = len(self._bookings) if overbooking.stretches else 0
        self._forecast_not_before = now + _PAUSE_S + cost * _FORECAST_PAUSE_S_EACH
        self._forecast_by = now + cost * _PATIENCE_S_EACH

    def offer(self, now: float) -> None:
        """Tell those who are limited what they could now be promised, the highest priority first."""
        if not self._ledger.is_whole:
            return
        ledger, limited = self._ledger, list(self._standings.limited.values())
        limited = [each for each in limited if each.schedule and any(self._could_ask_more(each))]
        self._offer_at = min(ledger.capacity.moments(now), default=FOREVER)
        self._offer_not_before = now + _PAUSE_S + len(limited) * _OFFER_PAUSE_S_EACH
        spare = self._flows.unpromised(now) if limited else 0
        # What has been offered is set aside, so that one gap is not offered to many.
        offered: list[Claim] = []
        with ledger.setting_aside(offered):
            for booking in sorted(limited, key=lambda each: (-each.priority, each.booked_at)):
                fitting = usable(ledger, booking, booking.schedule, now)
                for stage in self._could_ask_more(booking):
                    told = booking.told[stage.phase]
                    gained = [each for each in fitting.get(stage.phase, stage.modes) if each not in told]
                    if self._is_running(booking, stage):
                        own = ledger.packed_need(stage.booked)
                        gained = [each for each in gained if ledger.fields.fits(ledger.packed_need(each), own + spare)]
                        spare -= ledger.fields.excess(ledger.packed_need(gained[0]), own) if gained else 0
                    if gained:
                        claims = ledger.beyond([on_profile(stage, gained[0], now)], pieces_of(booking.schedule))
                        ledger.claim(claims)
                        offered += claims
                        self._standings.revise(booking)
                        booking.told = with_limit(booking.told, stage.phase, told + gained, stage.modes)

    def _could_ask_more(self, booking: Booking) -> list[Stage]:
        """The stages that were told of less than might be asked for. Up to its ceiling, a running one is allotted."""
        stages = []
        for stage in booking.schedule:
            if (told := booking.told.get(stage.phase)) is not None:
                best = next(iter(stage.modes))
                has_its_ceiling = stage.ceiling in told and stage.ceiling != best
                if has_its_ceiling if self._is_running(booking, stage) else stage.booked in told and best not in told:
                    stages.append(stage)
        return stages

    def _is_running(self, booking: Booking, stage: Stage) -> bool:
        return booking.started and stage is booking.schedule[0]

    def _renew_promises(self, overbooking: Overbooking) -> None:
        """A stage that has moved to where there is room is promised that time. An overrun never is."""
        for commitment_id, booking in list(self._moved.items()):
            for stage in booking.schedule[bool(booking.overrun_s) :]:
                if stage.promised_time and not overbooking.touches(stage.start, stage.end):
                    stage.promised_time = None
                    if stage is booking.schedule[0]:
                        self._flows.note_promised_anew(commitment_id)
            if not any(stage.promised_time for stage in booking.schedule[bool(booking.overrun_s) :]):
                del self._moved[commitment_id]

    def _take_shortages(
        self,
        booking: Booking,
        shortages: list[Shortage],
        dropped_from: Capacity | None,
        reason: str | None,
        may_lift: bool,
    ) -> None:
        told, old, risk = booking.told, booking.risk, None
        short = {each.stage.phase: each for each in shortages}
        capacity, is_hit = self._ledger.capacity, False
        for stage in booking.schedule:
            shortage, is_running = short.get(stage.phase), self._is_running(booking, stage)
            left = stage.down_from(shortage.left if shortage else stage.booked)
            is_dropped = False
            if shortage and dropped_from:
                is_dropped = capacity.at(shortage.resource, shortage.since) < dropped_from.at(
                    shortage.resource, shortage.since
                )
                is_hit |= is_dropped
            if not is_running and (is_dropped or (may_lift and stage.phase in told)):
                told = with_limit(told, stage.phase, left if is_dropped else told[stage.phase] + left, stage.modes)
            if risk or not shortage or (is_running and told.get(stage.phase) == []):
                continue
            if is_dropped:
                risk = Risk(stage.phase, shortage.since, reason or "the capacity has dropped", left)
            elif old and old.phase == stage.phase:
                # It is the same trouble. Only more room is news.
                has_more = old.options is not None and len(left) > len(old.options)
                risk = Risk(old.phase, old.since, old.reason, left) if has_more else old
            else:
                clash = (
                    f"more {shortage.resource} is promised than the domain can carry at {clock_time(shortage.since)}"
                )
                risk = Risk(stage.phase, shortage.since, clash)
        if told != booking.told or risk != old:
            self._standings.revise(booking, reason if is_hit else None)
            booking.told, booking.risk = told, risk
