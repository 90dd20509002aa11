"""The Broker's rules and the Network Agent's, joined on a virtual clock. Messages take no time, and none is lost."""

import heapq
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Protocol

from broker.door import intake
from broker.model.inputs import Due, FromNetwork, Input, NewEnvelope
from broker.model.record import Record
from broker.model.settings import BrokerSettings
from broker.rules.decide import decide
from broker.rules.envelope_validator import EnvelopeValidator
from broker.rules.step import Components
from capbroker import PolicyCommand
from capbroker_schemas.capacity import CapacityChange
from capbroker_schemas.commands import Verb
from capbroker_schemas.fields import Request
from evaluation.study.network import DOMAIN, Network
from na_adapter.settings import DomainSettings

EPOCH = 1_900_000_000.0

# As in na_adapter/domain.py: how often the adapter lets time take effect, and the least time between two envelopes.
_TICK_S = 0.25
_ENVELOPE_S = 1.0


class Holder(Protocol):
    """An agent, as the cell knows it. It is called amid a delivery, so it acts only through `Cell.at`."""

    def on_record(self, record: Record) -> None: ...
    def on_flow(self, profile: str | None) -> None: ...


class Cell:
    def __init__(self, settings: DomainSettings, *, shortcuts: bool = True) -> None:
        self.now = EPOCH
        self.holders: dict[str, Holder] = {}
        self.network = Network(settings, self._on_flow, shortcuts)
        self._settings = settings
        self._components = Components(BrokerSettings(), EnvelopeValidator())
        self._records: dict[str, Record] = {}
        self._live: dict[str, Record] = {}
        self._due_at: dict[str, float | None] = {}
        self._timers: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()
        self._publish()
        self.at(self.now + _TICK_S, self._tick)

    def at(self, time: float, action: Callable[[], object]) -> None:
        """The clock keeps to whole microseconds, as messages do. With no delays, a rounding would be a collision."""
        heapq.heappush(self._timers, (max(round(time, 6), self.now), next(self._order), action))

    def run(self, is_over: Callable[[], bool]) -> None:
        while self._live or not is_over():
            self.now, _, action = heapq.heappop(self._timers)
            action()

    def send(self, commitment_id: str, verb: Verb, body: Request | None = None) -> bool:
        """Whether the commitment is live afterwards."""
        command = intake.read(f"qos.cmd.{commitment_id}.{verb}", {}, body.encode() if body else b"")
        assert command is not None
        self._deliver(command)
        return commitment_id in self._live

    def change_capacity(self, change: CapacityChange) -> None:
        """Bad news goes before the envelope, and good news after it."""
        agent = self.network.agent
        before = agent.ledger.capacity
        agent.change_capacity(change, self.now)
        self.network.tick(self.now)
        if agent.ledger.capacity.is_ever_below(before, self.now):
            self._deliver(*self._news())
        self._publish()

    def _tick(self) -> None:
        self.at(self.now + _TICK_S, self._tick)
        self.network.tick(self.now)
        self._deliver(*self._news())
        age_s = self.now - self._published_at
        is_outdated = self.network.agent.version != self._published_version and age_s >= _ENVELOPE_S
        if is_outdated or age_s >= self._settings.envelope_ttl_s / 3:
            self._publish()

    def _publish(self) -> None:
        """The Broker has the envelope before it reads the reports that came with it, and then looks at the others."""
        envelopes = self._components.envelopes
        earlier = envelopes.latest(DOMAIN)
        envelopes.add(self.network.envelope(self.now), self.now)
        self._published_at, self._published_version = self.now, self.network.agent.version
        self._deliver(*self._news())
        only_waiting = earlier and envelopes.require_fresh(DOMAIN, self.now).lists_the_same_as(earlier)
        live = self._live.values()
        self._deliver(*(NewEnvelope(each.commitment_id) for each in live if each.awaits_envelope or not only_waiting))

    def _news(self) -> list[Input]:
        return [FromNetwork(commitment_id, DOMAIN, message) for commitment_id, message in self.network.news(self.now)]

    def _deliver(self, *inputs: Input) -> None:
        """Pass messages to and fro, in batches as the services do, until neither side has more to say."""
        waiting = list(inputs)
        while waiting:
            commands = [command for given in waiting for command in self._decide(given)]
            for command in commands:
                self.network.carry_out(PolicyCommand.model_validate_json(command), self.now)
            waiting = self._news() if commands else []

    def _decide(self, given: Input) -> list[bytes]:
        commitment_id = given.commitment_id
        decision = decide(self._records.get(commitment_id), given, self._components, self.now)
        if record := decision.record:
            self._records[commitment_id] = self._live[commitment_id] = record
            if record.state.ended:
                del self._live[commitment_id]
            self.at(self.now, partial(self._set_alarm, commitment_id))
            if holder := self.holders.get(commitment_id):
                holder.on_record(record)
        return [command for _, command in decision.policies]

    def _set_alarm(self, commitment_id: str) -> None:
        due_at = self._records[commitment_id].due_at
        if due_at is not None and due_at != self._due_at.get(commitment_id):
            self.at(due_at + 1e-6, partial(self._ring, commitment_id))
        self._due_at[commitment_id] = due_at

    def _ring(self, commitment_id: str) -> None:
        if (due_at := self._records[commitment_id].due_at) is not None and due_at <= self.now:
            self._deliver(Due(commitment_id, self.now))

    def _on_flow(self, commitment_id: str, profile: str | None) -> None:
        if holder := self.holders.get(commitment_id):
            holder.on_flow(profile)
