"""The hand-written state machine that every peer runs. Its adapter is a stub, and it publishes no events."""

import json

_TRANSITIONS = {
    (None, "submit"): ("committed", "reserve"),
    ("committed", "start"): ("active", "activate"),
    ("active", "done"): ("released", "release"),
}
VERBS = [verb for _, verb in _TRANSITIONS]
ILLEGAL = b'{"ok":false,"error":{"code":"illegal_transition"}}'


def advance(stored: bytes | None, verb: str, body: bytes) -> tuple[bytes, str] | None:
    """The next commitment and its policy action, or None if the lifecycle does not allow the verb."""
    commitment = json.loads(stored) if stored else {"state": None, "trajectory": json.loads(body or b"{}")}
    if (transition := _TRANSITIONS.get((commitment["state"], verb))) is None:
        return None
    commitment["state"], action = transition
    return json.dumps(commitment).encode(), action


def call_adapter(action: str) -> str:
    return action


def verdict(commitment: bytes) -> bytes:
    return b'{"ok":true,"commitment":%b}' % commitment
