"""What must hold between a commitment's domains. It keeps its own account of what each was told, and has accepted."""

from collections import defaultdict
from dataclasses import dataclass, field

from evaluation.simulation.violation import Json, require

_APPLYING = ("activate", "switch")


@dataclass
class _Domain:
    told: dict[int, Json] = field(default_factory=dict)
    newest: Json = field(default_factory=dict)
    accepted: Json = field(default_factory=dict)

    @property
    def carries(self) -> bool:
        return self.accepted.get("action") in _APPLYING


class Handovers:
    def __init__(self) -> None:
        self._domains: dict[str, dict[str, _Domain]] = defaultdict(lambda: defaultdict(_Domain))
        # Since the last commit: each commitment as it is now, and the domains that were cut with none to take over.
        self._changed: dict[str, Json] = {}
        self._cut: dict[str, str] = {}
        # How often a domain let go of a flow that another had taken over.
        self.count = 0

    def policy(self, domain: str, policy: Json) -> None:
        domains = self._domains[policy["commitment_id"]]
        here = domains[domain]
        if policy == here.newest:
            return
        lets_go = policy["action"] not in _APPLYING and (here.carries or here.newest.get("action") in _APPLYING)
        if lets_go and not any(each.carries for each in domains.values() if each is not here):
            self._cut[policy["commitment_id"]] = domain
        self.count += lets_go and policy["commitment_id"] not in self._cut
        here.told[policy["policy_revision"]] = here.newest = policy

    def result(self, commitment_id: str, domain: str, result: Json) -> None:
        here = self._domains[commitment_id][domain]
        if result["ok"]:
            here.accepted = here.told[result["policy_revision"]]

    def event(self, event: Json) -> None:
        commitment = event["commitment"]
        commitment_id = commitment["commitment_id"]
        self._changed[commitment_id] = commitment
        if event["type"] in ("commit_ack", "recover_ack"):
            for domain, agreed in parts(commitment).items():
                accepted = _choices(self._domains[commitment_id][domain].accepted.get("schedule", []))
                message = f"all or nothing: {event['type']} of {commitment_id}, but {domain} has accepted {accepted}"
                require(accepted == _choices(agreed), message)

    def committed(self) -> None:
        """The Broker's transaction is over. Within one, a decision's commands come before its events."""
        for commitment_id, commitment in self._changed.items():
            domains = self._domains[commitment_id]
            held = {name for name, each in domains.items() if each.newest.get("action", "release") != "release"}
            if commitment["state"] in ("released", "aborted"):
                self._cut.pop(commitment_id, None)
                require(not held, f"all or nothing: {commitment_id} has ended, and {sorted(held)} are not released")
            else:
                dropped = sorted(parts(commitment).keys() - held)
                require(not dropped, f"all or nothing: {commitment_id} still needs {dropped}, and holds nothing there")
        require(not self._cut, f"make before break: {self._cut} let go before another domain had applied")
        self._changed.clear()


def parts(commitment: Json) -> dict[str, list[Json]]:
    """The schedule's slots, by domain."""
    slots = defaultdict(list)
    for slot in commitment["schedule"]:
        slots[slot.get("domain", commitment["trajectory"]["domain"])].append(slot)
    return slots


def _choices(slots: list[Json]) -> list[tuple[str, str]]:
    return [(slot["phase"], slot["profile"]) for slot in slots]
