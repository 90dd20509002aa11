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
    waits: bool = False
    has_refused: bool = False

    @property
    def carries(self) -> bool:
        return self.accepted.get("action") in _APPLYING and not self.waits


class Handovers:
    def __init__(self) -> None:
        self._domains: dict[str, dict[str, _Domain]] = defaultdict(lambda: defaultdict(_Domain))
        # Since the last commit: each commitment as it is now, and the domains that were cut with none to take over.
        self._changed: dict[str, Json] = {}
        self._cut: dict[str, str] = {}
        self._last: dict[str, Json] = {}
        # How often a domain let go of a flow that another had taken over.
        self.count = 0

    def policy(self, domain: str, policy: Json) -> None:
        domains = self._domains[policy["commitment_id"]]
        here = domains[domain]
        if policy == here.newest:
            return
        # It is judged when it is first told to. The same, issued anew, takes nothing more away.
        lets_go = policy["action"] not in _APPLYING and here.newest.get("action") in _APPLYING
        if lets_go and not any(each.carries for each in domains.values() if each is not here):
            self._cut[policy["commitment_id"]] = domain
        self.count += lets_go and policy["commitment_id"] not in self._cut
        here.told[policy["policy_revision"]] = here.newest = policy

    def result(self, commitment_id: str, domain: str, result: Json) -> None:
        here = self._domains[commitment_id][domain]
        if result["ok"]:
            has_applied = here.accepted is here.told[result["policy_revision"]] and not here.waits
            here.accepted = here.told[result["policy_revision"]]
            here.waits = "standing" in result and not result["profile"] and not has_applied
        elif result.get("code", "refused") == "refused":
            here.has_refused = True

    def event(self, event: Json) -> None:
        commitment = event["commitment"]
        commitment_id = commitment["commitment_id"]
        before, self._last[commitment_id] = self._last.get(commitment_id), commitment
        self._changed[commitment_id] = commitment
        if event["type"] not in ("commit_ack", "amend", "recover_ack") or before is None:
            return
        is_elastic = commitment["trajectory"].get("elastic")  # It asks for its best mode, and takes what it is lent.
        for index, (domain, agreed) in enumerate(parts(commitment).items()):
            has_new_phases = not {each["phase"] for each in agreed} <= {each["phase"] for each in parts(before)[domain]}
            # A domain ahead that only has to hear of another mode or time holds up no recovery.
            if event["type"] != "recover_ack" or has_new_phases:
                part = slice(bool(is_elastic and commitment["phase"] and not index), None)
            elif index or is_elastic:
                continue
            else:
                part = slice(1)
            accepted = _choices(self._domains[commitment_id][domain].accepted.get("schedule", []))
            message = f"all or nothing: {event['type']} of {commitment_id}, but {domain} has accepted {accepted}"
            require(accepted[part] == _choices(agreed)[part], message)

    def committed(self) -> None:
        """The Broker's transaction is over. Within one, a decision's commands come before its events."""
        for commitment_id, commitment in self._changed.items():
            domains = self._domains[commitment_id]
            held = {name for name, each in domains.items() if each.newest.get("action", "release") != "release"}
            if commitment["state"] in ("released", "aborted"):
                self._cut.pop(commitment_id, None)
                require(not held, f"all or nothing: {commitment_id} has ended, and {sorted(held)} are not released")
            elif not (commitment["state"] == "pending" and commitment["trajectory"].get("start_within_s")):
                dropped = sorted(name for name in parts(commitment).keys() - held if not domains[name].has_refused)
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
