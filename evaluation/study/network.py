"""The adapter's part of the cell: the shipped Network Agent, driven as its dispatcher and enforcer drive it.

The network takes no time and refuses nothing, so each call runs to its end before the next begins.
"""

from collections.abc import Callable

from capbroker import Envelope, PolicyCommand
from capbroker_schemas.network import CapChange, Result
from na_adapter.rules.booking import Booking, Piece
from na_adapter.rules.capacity import UNIT, Capacity
from na_adapter.rules.envelopes import derive_envelope
from na_adapter.rules.ledger import Ledger
from na_adapter.rules.network_agent import Call, NetworkAgent
from na_adapter.rules.session import Refused
from na_adapter.settings import UPLINK, DomainSettings

DOMAIN = "default"


class Network:
    def __init__(self, settings: DomainSettings, on_flow: Callable[[str, str | None], None], shortcuts: bool) -> None:
        """`on_flow` hears of each profile put in force. The two `shortcuts` save most of a run, and change nothing."""
        self.agent = NetworkAgent(Ledger(Capacity(settings.capacity), settings.profiles), settings.lead_s)
        self._settings = settings
        self._on_flow = on_flow
        self._shortcuts = shortcuts
        self._in_force_mbps = 0.0

    def envelope(self, now: float) -> Envelope:
        """The Broker goes by what is listed, and bookings only change the counts beside that."""
        ledger = self.agent.ledger.blank() if self._shortcuts else self.agent.ledger
        return derive_envelope(ledger, DOMAIN, self._settings, self._settings.profiles, now)

    def would_refuse(self, profile: str, seconds: float, now: float) -> bool:
        """Whether it is certain that a booking from now would be refused. The margin is for the rounding of times."""
        ledger = self.agent.ledger
        return self._shortcuts and not ledger.fits(ledger.beyond([Piece(profile, now + 1e-5, now + seconds - 1e-5)]), 0)

    def news(self, now: float) -> list[tuple[str, Result | CapChange]]:
        """What a commit of the journal sends."""
        self.agent.settle(now)
        return self.agent.take_changes().messages

    def tick(self, now: float) -> None:
        self.agent.settle(now)
        for commitment_id in self.agent.flows.must_step_down(now, for_another=False):
            self._step_down(commitment_id, now)

    def carry_out(self, command: PolicyCommand, now: float) -> None:
        if call := self.agent.begin(command, now):
            failure = None
            try:
                self._put(call.booking, self._take_room(call, now) if call.applies else None, now)
            except Refused as refusal:
                failure = refusal
            self.agent.finish(call, failure, now)
        self.agent.forget_if_ended(command.commitment_id)

    def _take_room(self, call: Call, now: float) -> str | None:
        agent, booking = self.agent, call.booking
        while True:
            agent.settle(now)
            profile = agent.target(call)
            if profile is None or agent.flows.has_room(booking, profile, now):
                return profile
            above = agent.flows.must_step_down(now, for_another=True)
            others = [each for each in above if each != booking.commitment_id]
            assert others, "a flow was allotted room that nobody has to give back"
            for commitment_id in others:
                self._step_down(commitment_id, now)

    def _step_down(self, commitment_id: str, now: float) -> None:
        agent = self.agent
        if agent.flows.is_above_allotment(commitment_id):
            booking = agent.bookings[commitment_id]
            self._put(booking, agent.step_down_to(booking), now)
            agent.standings.note_stepped_down(booking)
            agent.settle(now)

    def _put(self, booking: Booking, profile: str | None, now: float) -> None:
        agent, session = self.agent, booking.session
        if profile and not agent.occupy(booking, profile, now):
            profile = None
        if not (profile or session.is_open):
            return
        more_mbps = self._mbps(profile) - self._mbps(session.profile)
        self._in_force_mbps += more_mbps
        capacity_mbps = agent.ledger.capacity.at(UPLINK, now) / UNIT
        assert more_mbps <= 0 or self._in_force_mbps <= capacity_mbps, "what is in force was raised past the capacity"
        session.is_open, session.profile = profile is not None, profile
        agent.note_applied(booking, profile, now)
        self._on_flow(booking.commitment_id, profile)

    def _mbps(self, profile: str | None) -> float:
        return self._settings.profiles[profile][UPLINK] if profile else 0
