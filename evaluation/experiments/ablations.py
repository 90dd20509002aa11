"""Stand-ins that each take one duty from a real component. The Broker itself has no switch that turns a check off."""

from collections.abc import Iterable

from broker.model.inputs import Input
from broker.model.record import Asked, Record
from broker.model.wire import Verdict
from broker.rules.admission_controller import AdmissionController, Lookup, Remembered
from broker.rules.batch import Batch
from broker.rules.envelope_validator import Capability, EnvelopeValidator
from broker.rules.lifecycle_manager import TRANSITIONS, LifecycleManager, Rule
from capbroker_schemas.commitment import EventType, State


class NoIdempotency(AdmissionController):
    """Takes every request for a new one. Goes in `Components.admission`."""

    def look_up(self, asked: Asked, record: Record | None, remembered: Remembered | None) -> Verdict | Lookup:
        return Lookup.NEW


class NoEnvelopeValidator(EnvelopeValidator):
    """Believes an envelope for ever. Goes in `Components.envelopes`."""

    def is_fresh(self, capability: Capability, now: float) -> bool:
        return True


class NoLifecycleManager(LifecycleManager):
    """Lets an event do in any state what it does in the first that allows it. Goes in `Components.lifecycle`."""

    def rule(self, state: State | None, event: EventType) -> Rule:
        return TRANSITIONS.get((state, event)) or next(rule for (_, on), rule in TRANSITIONS.items() if on is event)


class NoNotificationManager(Batch):
    """Inputs that arrive together all read the record as it was loaded, and the last write wins. Replaces `Batch`."""

    def decide(self, inputs: Iterable[Input]) -> None:
        loaded = self.records
        for given in inputs:
            key = given.commitment_id
            self.records = {key: loaded[key]} if key in loaded else {}
            super().decide([given])
        self.records = loaded | self.changed
