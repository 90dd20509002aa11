"""What must hold after every step. It reads the JSON that is committed and sent, and keeps its own account of it."""

import json
import time
from collections import Counter, defaultdict
from collections.abc import Mapping

from broker.model.settings import BrokerSettings
from evaluation.experiments.checker import LEGAL
from evaluation.simulation.endings import require_no_needless_end
from evaluation.simulation.handovers import Handovers, parts
from evaluation.simulation.violation import Json, require, seconds


class Invariants:
    def __init__(self, settings: BrokerSettings) -> None:
        self._settings = settings
        self._envelopes: dict[str, list[Json]] = defaultdict(list)
        self._committed: set[bytes] = set()
        self._requests: dict[tuple[str, str], set[str]] = defaultdict(set)
        self._applied: Counter[tuple[str, str]] = Counter()
        self._announced: dict[str, int] = defaultdict(int)
        # These three are by commitment and domain.
        self._policies: dict[tuple[str, str], Json] = {}
        self._released: dict[tuple[str, str], int] = defaultdict(int)
        self._fresh_until: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
        self.histories: dict[str, list[Json]] = defaultdict(list)
        self.handovers = Handovers()

    def sent(self, sender: str, subject: str, body: bytes, headers: Mapping[str, str] | None) -> None:
        _, kind, *names = subject.split(".")
        if kind == "envelope":
            self._envelopes[names[0]].append(json.loads(body))
        elif kind == "api" and headers:
            self._requests[".".join(names[:2]), names[2]].add(headers["Request-Id"])
        elif kind in ("evt", "policy", "net"):
            require(body in self._committed, f"durability: {subject} was sent before its commit")
        elif sender == "broker" and b'"commitment":{' in body and (told := json.loads(body).get("commitment")):
            stored = self.histories[told["commitment_id"]][told["revision"] - 1 :]
            require(stored, f"durability: a verdict on {told['commitment_id']} was given before its commit")
            require(stored[0]["commitment"] == told, f"order: {told['commitment_id']} changed within one revision")

    def stored(self, subject: str, body: bytes) -> None:
        """A message has entered its stream. After a wipe, an old event may enter again."""
        if subject.startswith("qos.evt.") and not subject.endswith(".rejected"):
            commitment = json.loads(body)["commitment"]
            commitment_id, revision = commitment["commitment_id"], commitment["revision"]
            require(revision <= self._announced[commitment_id] + 1, f"order: {subject} overtook an earlier event")
            self._announced[commitment_id] = max(revision, self._announced[commitment_id])

    def committed(self, subject: str, body: bytes) -> None:
        self._committed.add(body)
        _, kind, agent, key, *rest = subject.split(".")
        commitment_id, message = f"{agent}.{key}", json.loads(body)
        match kind, *rest:
            case "evt", event_type if event_type != "rejected":
                self._event(commitment_id, message)
                self.handovers.event(message)
            case "policy", domain if message["action"] == "leave":
                self._require_true_notice(commitment_id, domain, message)
            case "policy", domain:
                self._policy(commitment_id, domain, message)
                self.handovers.policy(domain, message)
            case "net", domain, "result":
                self.handovers.result(commitment_id, domain, message)
                link, revision = (commitment_id, domain), message["policy_revision"]
                if message["ok"] and revision not in self._fresh_until[link]:
                    self._released[link] = max(self._released[link], revision)

    def network_is_called(self, commitment_id: str, domain: str, revision: int) -> None:
        """For anything but a step down, which only takes away, and needs no command."""
        link = commitment_id, domain
        require(revision > self._released[link], f"leak: a late command brought {commitment_id} back to {domain}")
        late_s = time.time() - self._fresh_until[link][revision]
        require(
            late_s <= 0.001, f"I1: the network was called for {commitment_id} {late_s:.2f} s after its envelope expired"
        )

    @property
    def event_count(self) -> int:
        return sum(map(len, self.histories.values()))

    def all_announced(self) -> bool:
        return all(self._announced[each] == len(history) for each, history in self.histories.items())

    def _event(self, commitment_id: str, event: Json) -> None:
        history, after, kind = self.histories[commitment_id], event["commitment"], event["type"]
        before = history[-1]["commitment"]["state"] if history else None
        require(kind != "submit" or not history, f"I2: {commitment_id} was created twice")
        require(after["revision"] == len(history) + 1, f"order: two events of {commitment_id} read the same revision")
        require((before, kind, after["state"]) in LEGAL, f"I3: {commitment_id}: {before} -{kind}-> {after['state']}")
        if kind in ("start", "phase", "done", "abort", "pause", "resume", "amend") or (
            kind,
            after["trajectory"]["recovery"],
        ) == ("adapt", "ask"):
            self._applied[commitment_id, kind] += 1
            requests = len(self._requests[commitment_id, kind])
            require(
                self._applied[commitment_id, kind] <= requests, f"I2: a {kind} of {commitment_id} was applied twice"
            )
        if kind in ("submit", "start", "phase", "adapt", "recover_ack"):
            fresh = {domain for domain in self._envelopes if self._fresh(domain, seconds(event["at"]))}
            # An `adapt` shows the old schedule, whose domains the new one may avoid. Its commands are checked.
            needed = list(parts(after))[: None if kind == "submit" else 1]
            is_fresh = fresh if kind == "adapt" else fresh >= set(needed)
            require(is_fresh, f"I1: {kind} of {commitment_id} with no fresh envelope of some domain")
        history.append(event)
        require_no_needless_end(history, self._settings)

    def _policy(self, commitment_id: str, domain: str, policy: Json) -> None:
        link = commitment_id, domain
        revision, last = policy["policy_revision"], self._policies.get(link)
        require(
            not last or revision > last["policy_revision"] or policy == last,
            f"order: {commitment_id} reused {revision}",
        )
        self._policies[link] = policy
        if policy["action"] != "release" and policy != last:
            now = revision / 1e6  # Revisions follow the Broker's clock, or run just ahead of it.
            fresh = self._fresh(domain, min(now, time.time()) - 0.01)
            supporting = [each for each in fresh if _lists(each, self._vouched_for(policy, now))]
            require(supporting, f"I1: no fresh envelope of {domain} supports the {policy['action']} of {commitment_id}")
            self._fresh_until[link][revision] = max(seconds(each["valid_until"]) for each in supporting)

    def _require_true_notice(self, commitment_id: str, domain: str, notice: Json) -> None:
        """The notice only takes away, so it needs no envelope. But it must never hit the running phase."""
        commitment = self.histories[commitment_id][-1]["commitment"]
        is_running = next(iter(parts(commitment))) == domain and commitment["phase"] != notice["phase"]
        require(not is_running, f"priority: the running phase of {commitment_id} was said to be left behind")

    def was_adapted_by_its_agent(self, commitment_id: str) -> bool:
        return bool(self._requests[commitment_id, "adapt"])

    def _vouched_for(self, policy: Json, now: float) -> list[tuple[str, float, float]]:
        """What an envelope must list: all that is to be admitted, and afterwards the profile that is applied."""
        history, slots = self.histories[policy["commitment_id"]], policy["schedule"]
        if policy["action"] != "reserve":
            return [(slots[0]["profile"], now - 0.01, now - 0.01)]
        if (
            policy.get("queue", {}).get("place_only")
            or (history and history[-1]["commitment"]["state"] != "pending")
            or policy.get("agreed")
        ):
            return []
        return [(each["profile"], max(now, seconds(each["start"])), seconds(each["end"])) for each in slots]

    def _fresh(self, domain: str, at: float) -> list[Json]:
        return [each for each in self._envelopes[domain][-40:] if at < seconds(each["valid_until"])]


def _lists(envelope: Json, uses: list[tuple[str, float, float]]) -> bool:
    """A mere moment may lie on either side of a boundary, as the clock is read a little apart."""
    for profile, start, end in uses:
        reach = 0.02 if start == end else 0
        touched = [
            each
            for each in envelope["segments"]
            if seconds(each["start"]) < end + reach and seconds(each["end"]) > start
        ]
        if touched and not (any if reach else all)(profile in each["profiles"] for each in touched):
            return False
    return True
