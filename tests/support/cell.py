"""The Network Agent's rules on a clock that the test moves. The test plays the Broker and the network."""

from itertools import count

from capbroker_schemas.capacity import CapacityChange
from capbroker_schemas.network import CapChange, PolicyCommand
from na_adapter.rules.capacity import UNIT, Capacity
from na_adapter.rules.envelopes import derive_envelope
from na_adapter.rules.ledger import Ledger
from na_adapter.rules.network_agent import NetworkAgent
from na_adapter.rules.session import Refused
from na_adapter.settings import DomainSettings
from tests.support.samples import iso


class Cell:
    def __init__(self, **settings):
        self.now = 1_900_000_000.0
        self.settings = DomainSettings(**settings)
        self.agent = NetworkAgent(
            Ledger(Capacity(self.settings.capacity), self.settings.profiles), self.settings.lead_s
        )
        self._revisions = count(10)

    def command(self, key, action, *phases, start_in=0, **fields):
        """Each phase is its seconds, its profile and any fallbacks. They are named p0, p1 and so on."""
        schedule, start = [], self.now + start_in
        for index, (seconds, profile, *fallbacks) in enumerate(phases):
            times = {"start": iso(start), "end": iso(start + seconds)}
            schedule.append({"phase": f"p{index}", "profile": profile, "fallbacks": fallbacks} | times)
            start += seconds
        command = {"commitment_id": f"robot.{key}", "policy_revision": next(self._revisions), "action": action}
        command |= {"device": {"ipv4": "10.0.0.1"}, "phase": "p0", "schedule": schedule}
        return PolicyCommand.model_validate(command | fields)

    def send(self, command, failure=None):
        if call := self.agent.begin(command, self.now):
            self.finish(call, failure)
        return self.result(command)

    def finish(self, call, failure=None):
        if failure is None:
            self.agent.settle(self.now)
            try:
                self._put(call.booking, self.agent.target(call) if call.applies else None)
            except Refused as refusal:
                failure = refusal
        self.agent.finish(call, failure, self.now)
        self.agent.settle(self.now)

    def _put(self, booking, profile):
        booking.session.profile, booking.session.is_open = profile, bool(profile)
        self.agent.note_applied(booking, profile, self.now)

    def result(self, command):
        messages = reversed(self.agent.changes.messages)
        return next(m for to, m in messages if to == command.commitment_id and not isinstance(m, CapChange))

    def do(self, *args, **kwargs):
        return self.send(self.command(*args, **kwargs))

    def step_down(self, key, profile, up_to=None):
        """Switch a one-phase booking to a fallback, as the Broker does: the declared modes stay in the command."""
        [stage] = self.agent.bookings[f"robot.{key}"].schedule
        slot = {
            "phase": "p0",
            "profile": profile,
            "start": iso(stage.start),
            "end": iso(stage.end),
            "modes": stage.modes,
            "up_to": up_to,
        }
        return self.do(key, "switch", schedule=[slot], agreed=True)

    def set_capacity(self, **change):
        self.agent.change_capacity(CapacityChange(**change), self.now)
        self.agent.settle(self.now)

    def wait(self, seconds):
        self.now += seconds
        self.agent.settle(self.now)

    def news(self):
        """The capability changes sent since the last call: for each key, the kind and the first phase's options."""
        self.agent.settle(self.now)
        messages, self.agent.changes.messages = self.agent.changes.messages, []
        changes = ((to.removeprefix("robot."), m) for to, m in messages if isinstance(m, CapChange))
        return {key: (change.kind, change.supportable.get("p0")) for key, change in changes}

    def allotted(self):
        return {each.removeprefix("robot."): flow.allotted for each, flow in self.agent.flows.running.items()}

    def uplink(self, at=0):
        return self.agent.ledger.booked["uplink_mbps"].peak(self.now + at, self.now + at) / UNIT

    def envelope(self):
        return derive_envelope(self.agent.ledger, "default", self.settings, self.settings.profiles, self.now)
