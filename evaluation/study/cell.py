"""The Broker's rules and the Network Agent's, joined on a virtual clock. Messages take no time, and none is lost."""

import heapq
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import count

from broker.door import intake
from broker.model.inputs import Due, FromNetwork, Input, NewEnvelope
from broker.model.record import Record
from broker.model.settings import BrokerSettings
from broker.rules.batch import Batch
from broker.rules.envelope_validator import EnvelopeValidator
from broker.rules.step import Components
from capbroker import Action, Envelope, PolicyCommand
from capbroker_schemas.capacity import CapacityChange
from capbroker_schemas.commands import Verb
from capbroker_schemas.fields import Request, moment
from na_adapter.rules.capacity import Capacity
from na_adapter.rules.envelopes import derive_envelope
from na_adapter.rules.ledger import Ledger
from na_adapter.rules.network_agent import NetworkAgent
from na_adapter.settings import DomainSettings

EPOCH = 1_900_000_000.0

_DOMAIN = "default"
# The adapter publishes a new envelope at most this often. Here it offers freed capacity at the same pace.
_INTERVAL_S = 1.0


class Cell:
    def __init__(self, settings: DomainSettings) -> None:
        self.now = EPOCH
        self.records: dict[str, Record] = {}
        # Called whenever a commitment has changed and all messages about it have been delivered.
        self.watchers: dict[str, Callable[[Record], None]] = {}
        self._settings = settings
        self._components = Components(BrokerSettings(), EnvelopeValidator())
        self._network = NetworkAgent(Ledger(Capacity(settings.capacity), settings.profiles), settings.lead_s)
        self._timers: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()
        self._is_ticking = False
        self._publish()

    def at(self, time: float, action: Callable[[], object]) -> None:
        """The clock keeps to whole microseconds, as messages do. With no delays, a rounding would be a collision."""
        heapq.heappush(self._timers, (max(moment(time).timestamp(), self.now), next(self._order), action))

    def run(self) -> None:
        while self._timers:
            self.now, _, action = heapq.heappop(self._timers)
            action()

    def send(self, commitment_id: str, verb: Verb, body: Request | None = None) -> None:
        command = intake.read(f"qos.cmd.{commitment_id}.{verb}", {}, body.encode() if body else b"")
        assert command is not None
        self._settle(command)

    def envelope(self) -> Envelope:
        """Derived only when somebody looks, which saves most of the study's time."""
        if self._network.version != self._published_version and self.now >= self._published_at + _INTERVAL_S:
            self._publish()
        return self._envelope

    def change_capacity(self, change: CapacityChange) -> None:
        """In the adapter's order: bad news, the envelope, good news."""
        self._network.change_capacity(change, self.now)
        self._settle()
        self._publish()
        self._offer_room()

    def in_force(self, commitment_id: str) -> str | None:
        booking = self._network.bookings.get(commitment_id)
        return booking.session.profile if booking else None

    def _publish(self) -> None:
        settings, envelopes = self._settings, self._components.envelopes
        self._envelope = derive_envelope(self._network.ledger, _DOMAIN, settings, settings.profiles, self.now)
        self._published_at, self._published_version = self.now, self._network.version
        earlier = envelopes.latest(_DOMAIN)
        envelopes.add(self._envelope, self.now)
        only_waiting = earlier and envelopes.require_fresh(_DOMAIN, self.now).lists_the_same_as(earlier)
        live = (each for each in self.records.values() if not each.state.ended)
        self._settle(*(NewEnvelope(each.commitment_id) for each in live if each.awaits_envelope or not only_waiting))

    def _offer_room(self) -> None:
        self._network.settle(self.now)
        self._settle()

    def _tick(self) -> None:
        """The clock stops ticking once nobody is limited, so that the run can end."""
        self._offer_room()
        self._is_ticking = any(booking.told for booking in self._network.bookings.values())
        if self._is_ticking:
            self.at(self.now + _INTERVAL_S, self._tick)

    def _settle(self, *inputs: Input) -> None:
        """Pass messages to and fro until neither side has more to say."""
        waiting, changed = deque(inputs), dict[str, Record]()
        news = self._network.changes.messages
        while waiting or news:
            waiting += (FromNetwork(commitment_id, _DOMAIN, message) for commitment_id, message in news)
            news.clear()
            batch = Batch(self._components, self.now, self.records, {})
            batch.decide([waiting.popleft()])
            changed |= batch.changed
            for message in batch.messages:
                if message.subject.startswith("qos.policy."):
                    self._carry_out(PolicyCommand.model_validate_json(message.body))
        if not self._is_ticking:
            self._is_ticking = True
            self.at(self.now + _INTERVAL_S, self._tick)
        for commitment_id, record in changed.items():
            if (due_at := record.due_at) is not None:
                self.at(due_at + 1e-6, partial(self._fire, commitment_id))
            if watcher := self.watchers.get(commitment_id):
                watcher(record)

    def _carry_out(self, command: PolicyCommand) -> None:
        if call := self._network.begin(command, self.now):
            applies = command.action in (Action.ACTIVATE, Action.SWITCH)
            call.booking.session.profile = call.schedule[0].profile if applies else None
            self._network.finish(call, None, self.now)
        self._network.forget_if_ended(command.commitment_id)

    def _fire(self, commitment_id: str) -> None:
        if (due_at := self.records[commitment_id].due_at) is not None and due_at <= self.now:
            self._settle(Due(commitment_id, self.now))
