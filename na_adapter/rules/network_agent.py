"""The Network Agent's rules for one domain. No I/O and no clock: what must be stored or sent is left in `changes`.

A policy command is handled in two halves, around the network call. `begin` holds the capacity that the command
adds, and `finish` makes the new booking or lets go again, so a refusal always keeps the previous one.
"""

import heapq
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

from msgspec.structs import replace

from capbroker_schemas.errors import Code
from capbroker_schemas.fields import clock_time, moment
from capbroker_schemas.network import Action, CapacityChange, CapChange, PolicyCommand, Result, Supportable
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.trajectory import ruled_out
from na_adapter.rules import rationing
from na_adapter.rules.booking import Answer, Booking, Piece, Schedule, overrun, pieces_of, schedule_of
from na_adapter.rules.capacity import FOREVER
from na_adapter.rules.ledger import Claim, Ledger
from na_adapter.rules.offers import Obstacle, offer
from na_adapter.rules.session import Refused, Report, Session, Unavailable

# An overrun is booked ahead by as much as it has lasted, within these bounds: a short one disturbs nobody.
_LOOKAHEAD_S = (0.05, 2.0)
# How long a profile that the network has failed to carry is left out of the offers.
_DOUBT_S = 60.0
_MIN_PRUNED = 1024


@dataclass
class Changes:
    bookings: dict[str, Booking] = field(default_factory=dict)
    messages: list[tuple[str, Result | CapChange]] = field(default_factory=list)
    capacity: bool = False

    def lose_result(self, commitment_id: str) -> None:
        """For a simulated path that drops messages."""
        self.messages = [(to, each) for to, each in self.messages if to != commitment_id or isinstance(each, CapChange)]


@dataclass(slots=True)
class Call:
    """A command that has been admitted, and waits for the network."""

    command: PolicyCommand
    booking: Booking
    schedule: Schedule
    # What the booking had when the command was admitted on top of it.
    granted: tuple[Piece, ...]


class NetworkAgent:
    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.bookings: dict[str, Booking] = {}
        self.changes = Changes()
        # Counts the changes to what is booked, so that a reader can tell whether its envelope is outdated.
        self.version = 0
        self._held: dict[str, list[Claim]] = {}
        # Those who are limited, and what stood in their way when that was last worked out.
        self._limited: dict[str, list[Obstacle] | None] = {}
        self._phase_ends: list[tuple[float, str]] = []
        self._prune_at = _MIN_PRUNED

    def adopt(self, booking: Booking) -> None:
        """Take up a booking from the store."""
        booking.compact()
        self.bookings[booking.commitment_id] = booking
        granted, booking.granted = booking.granted, ()
        self.ledger.grant(booking, granted)
        self._track(booking)

    def forget_if_ended(self, commitment_id: str) -> None:
        """Call this once its changes are stored. From then on the store alone remembers the release."""
        if (booking := self.bookings.get(commitment_id)) and not booking.is_live:
            del self.bookings[commitment_id]

    def begin(self, command: PolicyCommand, now: float, trace_id: str | None = None) -> Call | None:
        """None if the command could be answered without the network."""
        commitment_id, revision = command.commitment_id, command.policy_revision
        booking = self.bookings.get(commitment_id) or self.bookings.setdefault(
            commitment_id, Booking(Session(commitment_id))
        )
        if revision < booking.revision:
            result = Result(policy_revision=revision, ok=False, code="superseded", latest=booking.revision)
            self.changes.messages.append((commitment_id, result))
            return None
        if revision == booking.revision and booking.answer and not (result := booking.answer.result()).retryable:
            self.changes.messages.append((commitment_id, result))
            return None
        booking.revision, booking.answer, booking.session.trace_id = revision, None, trace_id
        if command.action is Action.RELEASE:
            return Call(command, booking, (), booking.granted)
        if command.not_after and command.not_after.timestamp() < now:
            self._answer(booking, "expired", "the command's not_after has passed")
            return None

        self.book_overruns(now)
        call = Call(command, booking, _from_now(schedule_of(command), command.action, now), booking.granted)
        claims = self.ledger.beyond(pieces_of(call.schedule), booking.granted)
        unknown = [stage.profile for stage in call.schedule if stage.profile not in self.ledger.profiles]
        if unknown:
            self._refuse(call, f"the domain has no profile {unknown[0]!r}", now)
        elif shortfall := self.ledger.shortfall(claims, now, for_newcomer=not booking.schedule):
            self._refuse(call, shortfall, now)
        else:
            self.ledger.claim(claims)
            self._held[commitment_id] = claims
            return call
        return None

    def finish(self, call: Call, failure: Refused | Unavailable | None, now: float) -> None:
        booking, command = call.booking, call.command
        claims = self._held.pop(booking.commitment_id, None)
        self.ledger.let_go(claims or ())
        self.version += 1
        if failure:
            # The grant stays, but a failed switch may have changed what is in force.
            self.ledger.grant(booking, booking.granted)
        if isinstance(failure, Unavailable) or (failure and command.action is Action.RELEASE):
            self._answer(booking, "unavailable", str(failure))
        elif failure:
            if command.action is not Action.RESERVE:
                booking.doubts[call.schedule[0].profile] = now + _DOUBT_S
            self._refuse(call, str(failure), now)
        else:
            # A drop in capacity may have taken its claims meanwhile, or an overrun have moved what they built on.
            was_overtaken = claims is None or booking.granted != call.granted
            self._accept(call, now)
            if was_overtaken and call.schedule:
                self.shed("capacity ran out while the network was being set up", now, [booking.commitment_id])

    def change_capacity(self, change: CapacityChange, now: float) -> None:
        start = change.start_at.timestamp() if change.start_at else now
        # To the microsecond, as an envelope gives it: a plan may begin at that very moment.
        end = moment(start + change.duration_s).timestamp() if change.duration_s else FOREVER
        if end <= now:
            raise Refusal(Code.INVALID_REQUEST, "start_at: the change would be over already; give a later time")
        self.ledger.capacity.change(change.amounts, max(start, now), end, now)
        self.changes.capacity = True
        self.version += 1
        self.book_overruns(now)
        amounts = ", ".join(f"{amount:g} {resource}" for resource, amount in change.amounts.items())
        when = f" from {clock_time(start)}" if start > now else ""
        self.shed(
            f"capacity changed to {amounts}{when}{f' for {change.duration_s:g} s' if change.duration_s else ''}", now
        )

    def book_overruns(self, now: float) -> None:
        """The network never switches by the clock, so an applied profile stays booked past its phase's end."""
        colliding = []
        while self._phase_ends and self._phase_ends[0][0] <= now:
            end, commitment_id = heapq.heappop(self._phase_ends)
            if self._is_running_until(end, commitment_id):
                booking = self.bookings[commitment_id]
                self._extend(booking, now)
                if any(self.ledger.overbooked_in(piece, now) for piece in booking.granted):
                    colliding.append(commitment_id)
        if colliding:
            self.shed(f"an overrun of {colliding[0]} collides with another booking", now, colliding)

    def shed(self, reason: str, now: float, at_fault: Collection[str] = ()) -> None:
        if not self.ledger.overbooked(now):
            return
        # A call in progress cannot step down. It is counted when it finishes.
        for claims in self._held.values():
            self.ledger.let_go(claims)
        self._held.clear()
        self.version += 1
        for booking, offered in rationing.shed(self.ledger, self.bookings.values(), now, at_fault):
            self._tell(booking, "degraded", reason, offered.limits)
            if offered.limits and not booking.refused:
                self._limited[booking.commitment_id] = offered.obstacles

    def offer_room(self, now: float) -> None:
        """Tell those who are limited what has become possible, the highest priority first."""
        free_at = cache(self.ledger.free_at)  # Most obstacles are at the same few moments.
        offered: list[Claim] = []
        for booking in sorted(map(self.bookings.__getitem__, self._limited), key=lambda e: (-e.priority, e.booked_at)):
            obstacles = self._limited[booking.commitment_id]
            if obstacles is not None and all(each.stands(self.ledger, booking, now, free_at) for each in obstacles):
                continue
            if booking.commitment_id not in self._held and (claims := self._offer_more(booking, now)) is not None:
                offered += claims
                free_at.cache_clear()
        self.ledger.let_go(offered)

    def remind(self) -> None:
        """Repeat each loss that is still unanswered. Call this when the log may have forgotten some."""
        for booking in [self.bookings[each] for each in self._limited]:
            if any(stage.profile not in booking.told.get(stage.phase, stage.modes) for stage in booking.schedule):
                self._tell(booking, "degraded", "the network still cannot carry the plan", booking.told)

    def take_report(self, commitment_id: str, report: Report, now: float) -> None:
        booking = self.bookings.get(commitment_id)
        if not booking or not booking.started or booking.schedule[0].profile != report.about:
            return  # It concerns a profile that the flow has left.
        stage, session = booking.schedule[0], booking.session
        if report.kind == "restored":
            booking.doubts, session.profile = {}, stage.profile
        elif report.kind == "degraded":
            session.profile = report.profile or session.profile
            booking.doubts |= dict.fromkeys(ruled_out(stage.modes, stage.profile, report.profile))
        else:
            session.profile = None
            # With nothing to fall back to, one more try is better than none.
            if stage.fallbacks or now < booking.lost_at + _DOUBT_S:
                booking.doubts |= dict.fromkeys(ruled_out(stage.modes, stage.profile, None), now + _DOUBT_S)
            booking.lost_at = now
        self.ledger.grant(booking, booking.granted)
        limits = offer(self.ledger, booking, booking.schedule, now).limits
        self._tell(booking, report.kind, report.reason, limits, report.profile)

    def _offer_more(self, booking: Booking, now: float) -> list[Claim] | None:
        """What is set aside for the rest of this round, so that one gap is not offered to many. None with no offer."""
        booking.doubts = {each: until for each, until in booking.doubts.items() if until is None or until > now}
        takes_back = booking.must_step_down and not booking.refused
        schedule = _from_now(booking.refused, booking.refused_action, now) if booking.refused else booking.schedule
        limits, pieces, obstacles = offer(self.ledger, booking, schedule, now, upgrade=not takes_back)
        if not _gains(booking, limits):
            # A refused schedule moves with the clock once its first phase is over.
            moves = [Obstacle(booking.refused[0].end)] if booking.refused else []
            self._limited[booking.commitment_id] = obstacles + moves
            return None
        if takes_back:
            self.ledger.grant(booking, pieces)
            self.version += 1
        claims = self.ledger.beyond(pieces, booking.granted)
        self.ledger.claim(claims)
        self._tell(booking, "restored", "more capacity is free", limits)
        return claims

    def _accept(self, call: Call, now: float) -> None:
        booking, command = call.booking, call.command
        current = [(stage.phase, stage.profile) for stage in booking.schedule[:1] + call.schedule[:1]]
        if len(current) < 2 or current[0][0] != current[1][0]:
            booking.doubts = {}
        else:
            booking.doubts = {each: until or now + _DOUBT_S for each, until in booking.doubts.items()}
            booking.doubts.pop(current[1][1], None)
        booking.booked_at = booking.booked_at if booking.schedule else now
        booking.accepted_revision, booking.priority = command.policy_revision, command.priority
        booking.started = command.action in (Action.ACTIVATE, Action.SWITCH)
        booking.schedule, booking.refused, booking.overrun_s = call.schedule, (), 0
        booking.told = {
            stage.phase: booking.told[stage.phase] for stage in call.schedule if stage.phase in booking.told
        }
        self.ledger.grant(booking, pieces_of(call.schedule))
        self._answer(booking)
        self._track(booking)

    def _refuse(self, call: Call, reason: str, now: float) -> None:
        booking = call.booking
        if not booking.schedule:
            self._answer(booking, "refused", reason)
            return
        limits = offer(self.ledger, booking, call.schedule, now).limits
        booking.told = booking.told | limits
        has_moved = not booking.started or call.schedule[0].phase != booking.schedule[0].phase
        booking.refused, booking.refused_action = call.schedule if has_moved else (), call.command.action
        self._answer(booking, "refused", reason, limits)
        self._note_limits(booking)

    def _answer(
        self,
        booking: Booking,
        code: Literal["refused", "expired", "unavailable"] | None = None,
        reason: str | None = None,
        limits: Supportable | None = None,
    ) -> None:
        booking.answer = Answer(
            policy_revision=booking.revision,
            ok=code is None,
            code=code,
            reason=reason,
            profile=booking.session.profile,
            confirmed=booking.session.confirmed,
            supportable=limits or None,
        )
        self._send(booking, booking.answer.result())

    def _tell(
        self,
        booking: Booking,
        kind: Literal["degraded", "restored", "lost"],
        reason: str,
        limits: Supportable,
        profile: str | None = None,
    ) -> None:
        # With no phase named, the Broker would rule out the profile in use.
        named = {*booking.told, *([] if limits else [booking.schedule[0].phase])}
        freed = {stage.phase: list(stage.modes) for stage in booking.schedule + booking.refused if stage.phase in named}
        booking.told = limits
        revision = booking.accepted_revision
        change = CapChange(
            kind=kind, reason=reason, supportable=freed | limits, policy_revision=revision, profile=profile
        )
        self._send(booking, change)
        self._note_limits(booking)

    def _send(self, booking: Booking, message: Result | CapChange) -> None:
        self.changes.bookings[booking.commitment_id] = booking
        self.changes.messages.append((booking.commitment_id, message))

    def _extend(self, booking: Booking, now: float) -> None:
        late_s = now - booking.schedule[0].end
        by_s = late_s + min(max(booking.overrun_s + late_s, _LOOKAHEAD_S[0]), _LOOKAHEAD_S[1])
        booking.schedule = overrun(booking.schedule, by_s)
        booking.overrun_s += by_s
        first, *later = booking.granted
        shifted = (Piece(piece.profile, piece.start + by_s, piece.end + by_s) for piece in later)
        self.ledger.grant(booking, (replace(first, end=first.end + by_s), *shifted))
        self._track(booking)

    def _track(self, booking: Booking) -> None:
        self._note_limits(booking)
        if booking.started:
            heapq.heappush(self._phase_ends, (booking.schedule[0].end, booking.commitment_id))
        if len(self._phase_ends) > self._prune_at:  # Most entries are of phases that ended early.
            self._phase_ends = sorted({each for each in self._phase_ends if self._is_running_until(*each)})
            self._prune_at = 2 * len(self._phase_ends) + _MIN_PRUNED

    def _is_running_until(self, end: float, commitment_id: str) -> bool:
        booking = self.bookings.get(commitment_id)
        return booking is not None and booking.started and booking.schedule[0].end == end

    def _note_limits(self, booking: Booking) -> None:
        if booking.told:
            self._limited[booking.commitment_id] = None
        else:
            self._limited.pop(booking.commitment_id, None)


def _from_now(schedule: Schedule, action: Action, now: float) -> Schedule:
    """A profile that is applied takes capacity from now on, whatever its times say."""
    if action is Action.RESERVE:
        return schedule
    schedule = (replace(schedule[0], start=now), *schedule[1:]) if schedule[0].start > now else schedule
    late_s = now - schedule[0].end
    return overrun(schedule, late_s + _LOOKAHEAD_S[0]) if late_s >= 0 else schedule


def _gains(booking: Booking, limits: Supportable) -> bool:
    return any(phase not in limits or set(limits[phase]) - set(usable) for phase, usable in booking.told.items())
