"""Counts the paper's four failure classes in what a Broker stored and sent.

It imports nothing of the product, and is not told what was injected. It reads plain JSON, and states the contract's
table anew, so that a mistake in the Broker's own cannot hide itself.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

Json = dict[str, Any]

_LIVE = ("pending", "committed", "active", "recovering")
_ENDED = ("released", "aborted")
LEGAL = {
    (None, "submit", "pending"),
    ("pending", "commit_ack", "committed"),
    ("pending", "commit_fail", "aborted"),
    ("committed", "amend", "committed"),
    ("committed", "start", "active"),
    ("active", "phase", "active"),
    ("active", "cap_change", "recovering"),
    ("active", "adapt", "recovering"),
    ("active", "done", "released"),
    ("recovering", "phase", "recovering"),
    ("recovering", "adapt", "recovering"),
    ("recovering", "adapt_fail", "active"),
    ("recovering", "recover_ack", "active"),
    ("recovering", "recover_fail", "aborted"),
    ("recovering", "done", "released"),
    *((state, event, state) for state in ("active", "recovering") for event in ("pause", "resume")),
    *((state, event, "aborted") for state in _LIVE for event in ("timeout", "abort")),
    # A change that is held, or that the plan satisfies, moves nothing. Nor does the network's answer.
    *((state, "cap_change", state) for state in _LIVE),
    *((state, "enforcement", state) for state in _LIVE + _ENDED),
}
# These need an unexpired envelope for every phase, and those for the phase that they apply.
_BOOKINGS = ("submit", "amend")
_APPLICATIONS = ("start", "phase", "adapt", "recover_ack")


@dataclass
class Evidence:
    """`states` and `history` come from the store, and the rest from the streams, each in its order."""

    states: dict[str, str]
    history: list[Json]
    events: list[Json]
    policies: list[Json]
    envelopes: list[Json]


class Failures(NamedTuple):
    duplicate: int
    stale: int
    illegal: int
    divergence: int


def check(evidence: Evidence) -> Failures:
    histories, announced = _by_commitment(evidence.history), _by_commitment(evidence.events)
    policies: dict[str, list[Json]] = defaultdict(list)
    for policy in evidence.policies:
        policies[policy["commitment_id"]].append(policy)
    envelopes = _Envelopes(evidence.envelopes)

    duplicate = stale = illegal = divergence = 0
    for key in evidence.states.keys() | histories.keys() | announced.keys():
        lives, told = _lives(histories[key]), _lives(announced[key])
        duplicate += max(len(lives), len(told), 1) - 1
        stale += not (all(map(envelopes.cover, histories[key])) and all(map(envelopes.bound, policies[key])))
        illegal += sum(1 for life in lives for _ in _illegal_moves(life))
        divergence += any(map(_forks, lives)) or not _agree(evidence.states.get(key), told, policies[key])
    return Failures(duplicate, stale, illegal, divergence)


class _Envelopes:
    def __init__(self, envelopes: list[Json]) -> None:
        self._validity = {
            (each["domain"], each["envelope_id"]): (_time(each["issued_at"]), _time(each["valid_until"]))
            for each in envelopes
        }
        self._expiries = {until for _, until in self._validity.values()}

    def cover(self, event: Json) -> bool:
        """Whether an event that needs an unexpired envelope had one. A submission needs the one that it names."""
        if event["type"] not in _BOOKINGS + _APPLICATIONS:
            return True
        commitment, at = event["commitment"], _time(event["at"])
        current, *later = (slot.get("domain") or commitment["trajectory"]["domain"] for slot in commitment["schedule"])
        fresh = [key for key, (since, until) in self._validity.items() if since <= at < until]
        if event["type"] == "submit" and (current, commitment["envelope_id"]) not in fresh:
            return False
        return {current, *(later if event["type"] in _BOOKINGS else ())} <= {domain for domain, _ in fresh}

    def bound(self, policy: Json) -> bool:
        """Whether a policy command expires with an envelope, as all but a release must."""
        not_after = policy.get("not_after")
        return policy["action"] in ("release", "leave") or (
            not_after is not None and _time(not_after) in self._expiries
        )


def _by_commitment(events: list[Json]) -> dict[str, list[Json]]:
    grouped: dict[str, list[Json]] = defaultdict(list)
    for event in events:
        if event["type"] != "rejected":
            grouped[event["commitment"]["commitment_id"]].append(event)
    return grouped


def _lives(events: list[Json]) -> list[list[Json]]:
    """Each `submit` under a key begins a commitment."""
    lives: list[list[Json]] = []
    for event in events:
        if event["type"] == "submit" or not lives:
            lives.append([])
        lives[-1].append(event)
    return lives


def _states_by_revision(life: list[Json]) -> dict[int, set[str | None]]:
    states: dict[int, set[str | None]] = {0: {None}}
    for event in life:
        states.setdefault(event["commitment"]["revision"], set()).add(event["commitment"]["state"])
    return states


def _illegal_moves(life: list[Json]) -> Iterator[Json]:
    """An event moves on from the revision before its own, so a lost update is not counted here a second time."""
    states = _states_by_revision(life)
    for event in life:
        after = event["commitment"]
        if not any((state, event["type"], after["state"]) in LEGAL for state in states.get(after["revision"] - 1, ())):
            yield event


def _forks(life: list[Json]) -> bool:
    """Whether two events read one revision, and wrote different states."""
    return any(len(states) > 1 for states in _states_by_revision(life).values())


def _agree(stored: str | None, told: list[list[Json]], policies: list[Json]) -> bool:
    """Whether the store, the agent and the network were left with the same word on whether it has ended."""
    if not (stored and told and policies):
        return False
    for_agent = any(event["commitment"]["state"] in _ENDED for event in told[-1])
    for_network = max(policies, key=lambda policy: policy["policy_revision"])["action"] == "release"
    return bool((stored in _ENDED) == for_agent == for_network)


def _time(text: str) -> datetime:
    return datetime.fromisoformat(text)
