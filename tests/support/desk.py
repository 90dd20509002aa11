"""The Broker's rules on a clock that the test moves. The test plays both the agent and the network."""

import json

import msgspec

from broker.door import intake
from broker.model import wire
from broker.model.inputs import Due, NewEnvelope
from broker.model.packing import Editions, unpack_event
from broker.model.record import load
from broker.model.settings import BrokerSettings
from broker.rules.batch import Batch
from broker.rules.envelope_validator import EnvelopeValidator
from broker.rules.step import Components
from capbroker import Commitment, Envelope, Event, PolicyCommand, Verdict
from tests.support.samples import PROFILES, envelope, inspection

ID = "robot.job"


def exactly(model, body):
    """The Broker writes its JSON without the models, so each message is held against what they would write."""
    message = model.model_validate_json(body)
    assert json.loads(message.encode()) == json.loads(body)
    return message


def check_history(batch):
    """Each event is rebuilt exactly from what the store keeps of it, and can be packed again from its JSON."""
    published = [each.body for each in batch.messages if ".evt." in each.subject and "rejected" not in each.subject]
    for row, body in zip(batch.history, published, strict=True):
        editions = Editions(batch.records[row.commitment_id])
        for earlier in batch.replaced:
            editions.add(earlier.trajectory)
        assert editions.as_json(unpack_event(row.event)) == body
        assert editions.as_json(unpack_event(editions.pack_event(body))) == body


class Desk:
    def __init__(self, **settings):
        self.now = 1_900_000_000.0
        self.components = Components(BrokerSettings(**settings), EnvelopeValidator())
        self.records, self.remembered = {}, {}
        self.events, self.policies, self.late_verdicts = [], [], []
        # The policy commands again, each with its domain.
        self.sent = []
        self.publish()

    @property
    def commitment(self):
        return exactly(Commitment, bytes(wire.commitment(self.records[ID])))

    @property
    def state(self):
        return self.records[ID].state

    @property
    def story(self):
        return [event.type for event in self.events if event.type not in ("enforcement", "rejected")]

    @property
    def wanted(self):
        """The newest policy command's action, and the profile of its first phase."""
        policy = self.policies[-1]
        return policy.action, policy.schedule[0].profile if policy.schedule else None

    def last(self, event_type):
        return next(event for event in reversed(self.events) if event.type == event_type)

    def newest(self, domain):
        return next(policy for to, policy in reversed(self.sent) if to == domain)

    def apply(self, given):
        """Records pass through their stored form, and messages through the contract's models."""
        before = msgspec.json.encode(self.records)
        batch = Batch(self.components, self.now, dict(self.records), self.remembered)
        batch.decide([given])
        assert before == msgspec.json.encode(self.records), "a record was changed in place"
        self.records = {key: load(msgspec.json.encode(record)) for key, record in batch.records.items()}
        for message in batch.messages:
            model, kept = (Event, self.events) if ".evt." in message.subject else (PolicyCommand, self.policies)
            kept.append(exactly(model, message.body))
            self.sent += [(message.subject.rpartition(".")[2], kept[-1])] if model is PolicyCommand else []
        [(_, decision)] = batch.decisions
        check_history(batch)
        self.late_verdicts += [exactly(Verdict, wire.encode(decision.resolved[1]))] if decision.resolved else []
        return decision.verdict and exactly(Verdict, wire.encode(decision.verdict))

    def send(self, verb, body=None, request_id=None):
        """The verdict, or None while it waits for the network. It then comes in `late_verdicts`."""
        headers = {"Request-Id": request_id} if request_id else {}
        return self.apply(intake.read(f"qos.cmd.{ID}.{verb}", headers, json.dumps(body or {}).encode()))

    def answer(self, ok=True, domain="default", **fields):
        result = {"policy_revision": self.newest(domain).policy_revision, "ok": ok}
        self._from_network(domain, "result", result | fields)

    def refuse(self, **fields):
        self.answer(False, **{"code": "refused", "reason": "no room"} | fields)

    def report(self, kind, domain="default", **fields):
        self._from_network(domain, "cap_change", {"kind": kind} | fields)

    def publish(self, profiles=PROFILES, **changes):
        self.now += 0.001
        published = Envelope.model_validate(envelope(profiles, now=self.now, **changes))
        self.components.envelopes.add(published, self.now)
        self.apply(NewEnvelope(ID))
        return published.envelope_id

    def wait(self, seconds):
        until = self.now + seconds
        while ID in self.records and (due_at := self.records[ID].due_at) is not None and due_at <= until:
            self.now = max(self.now, due_at)
            self.apply(Due(ID, self.now))
        self.now = until

    def reach(self, state, trajectory=None):
        """Bring the example to a state. From `active` on, it is in `inspect`, on video-4k."""
        steps = {
            "pending": lambda: self.send("submit", trajectory or inspection()),
            "committed": self.answer,
            "active": self._run_to_inspect,
            "recovering": lambda: self.report("degraded", supportable={"inspect": ["video-hd", "video-sd"]}),
            "released": lambda: self.send("done"),
        }
        for reached, step in steps.items():
            step()
            if reached == state or state == "aborted":
                break
        if state == "aborted":
            self.send("abort")
        assert self.state == state
        return self

    def _run_to_inspect(self):
        self.send("start")
        self.answer()
        self.send("phase", {"phase": "inspect"})
        self.answer()

    def _from_network(self, domain, kind, body):
        self.apply(intake.read(f"qos.net.{ID}.{domain}.{kind}", {}, json.dumps(body).encode()))
