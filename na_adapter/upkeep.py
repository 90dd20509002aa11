"""Keeps what is known of each session true between commands, and reports calls that keep failing."""

from copy import deepcopy

from capbroker_runtime import clock
from capbroker_runtime.telemetry.logs import log
from na_adapter.drivers.base import Driver
from na_adapter.enforcer import Enforcer, driver_failed
from na_adapter.rules.booking import Booking
from na_adapter.rules.failures import Failures, Work
from na_adapter.rules.network_agent import NetworkAgent
from na_adapter.rules.session import Refused, Session, Unavailable
from na_adapter.settings import DomainSettings
from na_adapter.watch import Watch


class Upkeep:
    def __init__(
        self, settings: DomainSettings, agent: NetworkAgent, driver: Driver, enforcer: Enforcer, watch: Watch
    ) -> None:
        self._compute_only = settings.compute_only
        self._agent = agent
        self._driver = driver
        self._enforcer = enforcer
        self._watch = watch
        self._failures = Failures()
        # When the network will end each session of which it has said so.
        self._ends: dict[str, float] = {}

    def begin(self) -> None:
        """A call that an earlier run left open is settled by its session's first look-up."""
        for booking in self._agent.bookings.at_hand():
            if self._next_look_s(booking.session) is not None:
                self._watch.plan(booking.commitment_id, 0)

    def plan(self, commitment_id: str) -> bool:
        """Call this when all work on a commitment is done. True if its session is to be looked up again."""
        booking = self._agent.bookings.get(commitment_id)
        pause_s = self._next_look_s(booking.session) if booking else None
        if booking:
            self.note_end(booking.session)
        self._watch.plan(commitment_id, pause_s)
        if not (booking and booking.is_live):
            self._failures.end_run(commitment_id, "apply", "look", "release")
        return pause_s is not None

    async def look_up(self, commitment_id: str) -> None:
        booking, host = self._agent.bookings.get(commitment_id), self._driver.host
        if not booking or not self._is_watched(booking.session):
            return
        session, before, report = booking.session, deepcopy(booking.session), None
        failure: Refused | Unavailable | None = None
        try:
            async with self._enforcer.lane(session):
                host.require_term()
                report = await self._driver.look_up(session)
        except (Refused, Unavailable) as error:
            log.warning("cannot look up a session", commitment_id=commitment_id, reason=str(error))
            failure = error
        except Exception:
            failure = driver_failed(session)
        self.note_outcome(booking, "look", failure)
        if report:
            self._agent.take_report(commitment_id, report, clock.now())
        if report or session != before:
            self._agent.flows.note_in_force(booking, clock.now())
            await host.save(session)

    def note_change(self, session: Session) -> None:
        self._agent.changes.bookings[session.commitment_id] = self._agent.bookings[session.commitment_id]
        self.note_end(session)

    def note_end(self, session: Session) -> None:
        if (end := self._driver.ends_at(session)) is None:
            self._ends.pop(session.commitment_id, None)
        else:
            self._ends[session.commitment_id] = end

    def let_lapse(self, now: float) -> None:
        """Give up the sessions that are past their end. This goes by the clock, since a look-up may hang."""
        for commitment_id in [each for each, end in self._ends.items() if end <= now]:
            booking = self._agent.bookings[commitment_id]
            if report := self._driver.lapse(booking.session):
                # The same profile is asked for again, so the job goes on as it was once the network answers.
                self._agent.take_report(commitment_id, report, now, blames_profile=False)
            self._agent.flows.note_in_force(booking, now)
            self.note_change(booking.session)

    def note_outcome(self, booking: Booking, work: Work, failure: Refused | Unavailable | None) -> None:
        """Report a run of failures: to the agent for a running flow, and to the operator for a release."""
        commitment_id, session, failures = booking.commitment_id, booking.session, self._failures
        if failure is None or (work == "apply" and isinstance(failure, Refused)):
            if work == "look" and failures.was_reported(commitment_id, work):
                self._agent.standings.note_answering(booking)
            failures.end_run(commitment_id, work, "look")
            if self._is_on_network(session):  # Else it may have made no request.
                failures.note_answer()
            return
        has_lasted = failures.has_lasted(commitment_id, work, now := clock.now())
        if work == "release":
            if has_lasted and failures.is_news(commitment_id, work):
                reason = f"its release keeps failing, and is tried again: {failure}"
                self._driver.host.report_leak(session, reason, booking.applied)
            return
        if has_lasted:
            self._tell_of_failures(booking, work, failure)
        # Look-ups that each time out would take long to get round a large fleet.
        for due in self._watch.due if failures.is_silent(now) else ():
            if other := self._agent.bookings.get(due):
                self._tell_of_failures(other, "look", failure)

    def _tell_of_failures(self, booking: Booking, work: Work, failure: Refused | Unavailable) -> None:
        is_at_stake = booking.started and (work == "apply" or self._is_on_network(booking.session))
        if is_at_stake and self._failures.is_news(booking.commitment_id, work):
            self._agent.standings.note_failing(booking, str(failure))

    def _is_on_network(self, session: Session) -> bool:
        return session.profile is not None and session.profile not in self._compute_only

    def _next_look_s(self, session: Session) -> float | None:
        return self._driver.next_look_s(session) if self._is_watched(session) else None

    def _is_watched(self, session: Session) -> bool:
        return session.is_open or self._driver.expects_strays(session)
