"""Random walks through the rules, with far more handovers and refusals in a second than the simulation has."""

import json
from random import Random

import pytest

from broker.model.inputs import Drift
from evaluation.simulation.handovers import Handovers
from tests.support.desk import ID, Desk
from tests.support.samples import PROFILES, inspection

DOMAINS = ("default", "yard", "gate")
NAMES = ("a", "b", "c", "d", "e")


class Walk(Desk):
    """Its Network Agents hold the last command that they accepted."""

    def __init__(self, seed):
        self.random, self.handovers, self.held, self.answered = Random(seed), Handovers(), {}, set()
        super().__init__()
        self.calm()
        self.send("submit", inspection(phases=self.phases(NAMES), recovery=self.random.choice(["ask", "auto"])))

    def apply(self, given):
        sent, told = len(self.sent), len(self.events)
        verdict = super().apply(given)
        for domain, policy in self.sent[sent:]:
            self.handovers.policy(domain, json.loads(policy.encode()))
        for event in self.events[told:]:
            if event.type != "rejected":
                self.handovers.event(json.loads(event.encode()))
        self.handovers.committed()
        return verdict

    def phases(self, names):
        def phase(name):
            best, *lower = PROFILES[::-1][self.random.randrange(3) :]
            fallbacks = [{"profile": each, "duration_s": self.random.choice([100, 150])} for each in lower]
            domain = self.random.choice(DOMAINS)
            return {"name": name, "profile": best, "duration_s": 100, "fallbacks": fallbacks, "domain": domain}

        return [phase(name) for name in names]

    def unanswered(self):
        newest = dict(self.sent)
        return [domain for domain, policy in newest.items() if (domain, policy.policy_revision) not in self.answered]

    def reply(self, domain, ok=True):
        policy = self.newest(domain)
        self.answered.add((domain, policy.policy_revision))
        if ok or policy.action == "release":
            self.held[domain] = policy
            self.handovers.result(ID, domain, {"ok": True, "policy_revision": policy.policy_revision})
            self.answer(domain=domain)
        else:
            self.handovers.result(ID, domain, {"ok": False})
            self.refuse(domain=domain)

    def step(self):
        random, ahead = self.random, [slot.phase for slot in self.commitment.schedule]
        domain, phase = random.choice(DOMAINS), random.choice(ahead)
        self.now += 0.01
        if (waiting := self.unanswered()) and random.random() < 0.6:
            return self.reply(random.choice(waiting), ok=self.state == "pending" or random.random() < 0.8)
        supportable = random.choice([None, {phase: PROFILES[: random.randint(1, 4)]}])
        moves = [
            lambda: self.send("start"),
            lambda: self.send("phase", {"phase": ahead[1 % len(ahead)]}),
            lambda: self.send("adapt", {"choices": {phase: random.choice(PROFILES)}}),
            lambda: self.send("adapt", {"phases": self.phases(ahead)}),
            lambda: self.report(random.choice(["degraded", "lost"]), domain, supportable=supportable),
            lambda: self.report("restored", domain, supportable=supportable),
            lambda: self.publish(PROFILES[: random.randint(3, 4)], domain=domain, ttl_s=random.choice([1, 999, 999])),
            lambda: self.apply(Drift(ID, domain, "different", self.now)),
            lambda: self.wait(random.choice([1, 1, 1, 12])),
        ]
        return random.choices(moves, weights=[3, 2, 3, 3, 1, 2, 1, 1, 1])[0]()

    def calm(self):
        for domain in DOMAINS:
            self.publish(domain=domain)
            self.report("restored", domain)
        while waiting := self.unanswered():
            self.reply(waiting[0])


@pytest.mark.parametrize("first", range(0, 80, 40))
def test_whatever_happens_each_domain_ends_up_holding_its_part(first):
    handovers = 0
    for seed in range(first, first + 40):
        walk = Walk(seed)
        for _ in range(walk.random.randint(10, 60)):
            walk.step()
        walk.calm()
        commitment = walk.commitment
        assert commitment.state not in ("pending", "recovering"), seed
        for domain, policy in walk.held.items():
            slots = [slot for slot in commitment.schedule if (slot.domain or "default") == domain]
            part = [] if commitment.state.ended else [(slot.phase, slot.profile) for slot in slots]
            assert [(slot.phase, slot.profile) for slot in policy.schedule] == part, seed
            if commitment.state == "active":  # Before `start`, a booking that is made late begins late.
                assert [slot.end for slot in policy.schedule] == [slot.end for slot in slots], seed
            carries = commitment.state == "active" and domain == commitment.domain
            assert (policy.action in ("activate", "switch")) == carries, seed
        assert commitment.enforcement.status != "pending", seed
        handovers += walk.handovers.count
    assert handovers >= 20
