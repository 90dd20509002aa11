"""What the Broker is told of each booking: answers to its commands, and changes to a booking's standing.

All is gathered in `changes`, to be stored and then sent.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal

from capbroker_schemas import network as contract
from capbroker_schemas.fields import clock_time, moment
from capbroker_schemas.network import CapChange, Result, Standing, Supportable
from na_adapter.rules.booking import Booking, Risk
from na_adapter.rules.flows import Flow, Flows
from na_adapter.rules.ledger import Ledger

Kind = Literal["degraded", "restored", "lost"]


@dataclass
class Changes:
    bookings: dict[str, Booking] = field(default_factory=dict)
    messages: list[tuple[str, Result | CapChange]] = field(default_factory=list)
    capacity: bool = False

    def lose_result(self, commitment_id: str) -> None:
        """For a simulated path that drops messages."""
        self.messages = [(to, each) for to, each in self.messages if to != commitment_id or isinstance(each, CapChange)]


@dataclass(slots=True)
class _Pending:
    """A standing that may have changed, and how it was told last."""

    booking: Booking
    told: Supportable
    risk: Risk | None
    reason: str | None = None
    # With a kind, it is sent even if the standing is the same.
    kind: Kind | None = None


class Standings:
    def __init__(self, ledger: Ledger, flows: Flows) -> None:
        self._ledger = ledger
        self._flows = flows
        self.changes = Changes()
        # The bookings with a phase that cannot have all of its profiles.
        self.limited: dict[str, Booking] = {}
        self._pending: dict[str, _Pending] = {}
        # Those with a command in hand. Its answer will say how they stand.
        self.answering: set[str] = set()

    def revise(self, booking: Booking, reason: str | None = None, kind: Kind | None = None) -> None:
        """Call this before changing `told` or `risk`, and after the allotment has changed. `told` is replaced whole."""
        pending = self._pending.setdefault(booking.commitment_id, _Pending(booking, booking.told, booking.risk))
        pending.reason, pending.kind = reason if kind else pending.reason or reason, kind or pending.kind

    def watches(self, commitment_id: str) -> bool:
        return commitment_id in self._pending or commitment_id in self.limited

    def tell(self, now: float) -> None:
        """Send one `cap_change` to each booking whose standing has changed."""
        if not self._pending:
            return
        for commitment_id in [each for each in self._pending if each not in self.answering]:
            pending = self._pending.pop(commitment_id)
            booking = pending.booking
            self._refresh(booking, now)
            # To a flow that waits, the end of a risk ahead is no good news.
            is_waiting = booking.started and booking.told.get(booking.schedule[0].phase) == []
            has_new_risk = booking.risk != pending.risk and not (is_waiting and booking.risk is None)
            if pending.kind or booking.told != pending.told or has_new_risk:
                self._send_change(pending, now)

    def answer(self, booking: Booking, now: float) -> None:
        """Send the remembered answer, with the booking as it stands now."""
        answer, commitment_id = booking.answer, booking.commitment_id
        assert answer is not None
        self.answering.discard(commitment_id)
        if answer.code not in ("unavailable", "expired"):  # The Broker takes nothing else from those.
            self._pending.pop(commitment_id, None)
            self._refresh(booking, now)
            booking.has_news = False
        result = Result(
            policy_revision=answer.policy_revision,
            ok=answer.ok,
            code=answer.code,
            reason=answer.reason,
            profile=self._in_force(booking),
            confirmed=booking.session.confirmed,
            supportable=answer.supportable,
            earliest_start=moment(answer.earliest_start) if answer.earliest_start else None,
            warnings=answer.warnings,
            standing=self._standing(booking, now) if booking.schedule or booking.place else None,
        )
        self._send(booking, result)

    def note_stepped_down(self, booking: Booking) -> None:
        in_force = booking.session.profile
        reason = (
            f"it was stepped down to {in_force!r} for want of room"
            if in_force
            else "its QoS was removed for want of room"
        )
        self.revise(booking, reason, "degraded" if in_force else "lost")

    def note_failing(self, booking: Booking, reason: str) -> None:
        """Say that calls for a running flow keep failing. It rules out no profile, so the Broker goes on asking."""
        if (profile := booking.session.profile) is None:
            self.revise(booking, f"the flow has no QoS, as calls to the network keep failing: {reason}", "lost")
            return
        reason = f"{profile!r} may not be in force, as calls to the network keep failing: {reason}"
        self._vouch(booking, "degraded", reason, confirmed=False)

    def note_answering(self, booking: Booking) -> None:
        """Take back `note_failing`, where a look-up has found the flow as it was."""
        if booking.started and booking.session.profile:
            self._vouch(booking, "restored", "the network answers again", confirmed=booking.session.confirmed)

    def _vouch(self, booking: Booking, kind: Kind, reason: str, *, confirmed: bool) -> None:
        stage = booking.schedule[0]
        change = CapChange(
            kind=kind,
            reason=reason,
            # For a Broker that does not read `confirmed`. With no phase named, it would rule out the profile in use.
            supportable={stage.phase: booking.told.get(stage.phase, list(stage.modes))},
            policy_revision=booking.accepted_revision,
            confirmed=confirmed,
        )
        self.changes.messages.append((booking.commitment_id, change))

    def _refresh(self, booking: Booking, now: float) -> None:
        if (flow := self._flows.running.get(booking.commitment_id)) and (
            flow.demand.has != 0 or booking.doubts or flow.stage.phase in booking.told
        ):
            booking.told = with_limit(booking.told, flow.stage.phase, self._usable_now(flow, now), flow.stage.modes)
        if booking.told:
            self.limited[booking.commitment_id] = booking
        else:
            self.limited.pop(booking.commitment_id, None)

    def _usable_now(self, flow: Flow, now: float) -> list[str]:
        booking, stage, ledger = flow.booking, flow.stage, self._ledger
        if flow.allotted is None:
            return []
        usable = []
        if flow.allotted == stage.ceiling:  # More than that is its agent's to ask for, and stays on offer.
            better = list(stage.modes)[: -len(stage.down_from(stage.ceiling))]
            usable = [each for each in better if each in booking.told.get(stage.phase, better)]
        allotted = ledger.packed_need(flow.allotted)
        for profile in flow.modes[flow.demand.has :]:
            # A fallback may trade one resource for another.
            if ledger.fields.fits(ledger.packed_need(profile), allotted) or self._flows.has_room(booking, profile, now):
                usable.append(profile)
        return [each for each in usable if each not in booking.doubts]

    def _in_force(self, booking: Booking) -> str | None:
        """A flow that must wait is being removed, and is not shown for the moment that this takes."""
        flow = self._flows.running.get(booking.commitment_id)
        return None if flow and flow.modes and flow.allotted is None else booking.session.profile

    def _send_change(self, pending: _Pending, now: float) -> None:
        booking, before = pending.booking, pending.told
        if not (schedule := booking.place.schedule if booking.place else booking.schedule):
            return
        modes = {stage.phase: stage.modes for stage in schedule}
        has_less = any(set(before.get(phase, modes[phase])) - set(left) for phase, left in booking.told.items())
        is_worse = has_less or (booking.risk is not None and booking.risk != pending.risk)
        kind = pending.kind or ("degraded" if is_worse else "restored")
        reason = pending.reason or (self._why_worse(booking, has_less) if is_worse else "more capacity is free")
        # For a Broker that does not read `standing`. With no phase named, it would rule out the profile in use.
        freed = {phase: list(modes[phase]) for phase in before or [schedule[0].phase] if phase in modes}
        booking.has_news = True
        change = CapChange(
            kind=kind,
            reason=reason,
            supportable=freed | booking.told,
            policy_revision=booking.accepted_revision,
            profile=self._in_force(booking),
            standing=self._standing(booking, now),
        )
        self._send(booking, change)

    def _why_worse(self, booking: Booking, has_less: bool) -> str:
        if booking.risk and not has_less:
            return booking.risk.reason
        if self._flows.drop_at:
            return f"the capacity drops at {clock_time(self._flows.drop_at)}"
        if self._flows.running.keys() <= {booking.commitment_id}:
            return "the capacity is too low"
        return "other flows have the better claim to the room"

    def _standing(self, booking: Booking, now: float) -> Standing:
        # It follows the clock, so that it also rises past what a lost store has said.
        booking.serial = max(booking.serial + 1, int(now * 1e6))
        risk, drop_at, turn = booking.risk, self._flows.drop_at, booking.place and booking.place.turn
        if not (booking.told or risk or turn):
            return Standing(serial=booking.serial)
        at_risk = risk and contract.Risk(
            phase=risk.phase, from_=moment(risk.since), reason=risk.reason, options=risk.options
        )
        return Standing(
            serial=booking.serial,
            supportable=booking.told,
            running=booking.schedule[0].phase if booking.started and booking.told else None,
            drop_at=moment(drop_at) if drop_at and booking.started else None,
            at_risk=at_risk,
            turn=moment(turn) if turn else None,
        )

    def _send(self, booking: Booking, message: Result | CapChange) -> None:
        self.changes.bookings[commitment_id := booking.commitment_id] = booking
        self.changes.messages.append((commitment_id, message))


def with_limit(told: Supportable, phase: str, usable: Collection[str], modes: Collection[str]) -> Supportable:
    """With these as the phase's usable profiles, best first. A phase that has all of its own is not named."""
    others = {name: each for name, each in told.items() if name != phase}
    ordered = [each for each in modes if each in usable]
    return others if len(ordered) == len(modes) else others | {phase: ordered}
