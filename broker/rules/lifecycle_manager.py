"""The Lifecycle Manager: the one table through which a commitment's state changes (I3).

A row says where an event leads, and which policy action the network is then owed. The action is sent only while
the plan is fresh, so "owed" and "sent" differ; `reconcile.py` closes that gap. An event with no row is refused and
changes nothing. The diagram in docs/reference/lifecycle.md is drawn from this table by
`python -m broker.rules.lifecycle_manager`.
"""

from collections.abc import Mapping
from typing import NamedTuple

from capbroker_schemas.commitment import EventType as On
from capbroker_schemas.commitment import State
from capbroker_schemas.errors import Code
from capbroker_schemas.network import Action
from capbroker_schemas.refusal import Refusal


class Rule(NamedTuple):
    to: State
    action: Action | None = None


TRANSITIONS: Mapping[tuple[State | None, On], Rule] = {
    (None, On.SUBMIT): Rule(State.PENDING, Action.RESERVE),
    (State.PENDING, On.COMMIT_ACK): Rule(State.COMMITTED),
    (State.PENDING, On.COMMIT_FAIL): Rule(State.ABORTED, Action.RELEASE),
    (State.COMMITTED, On.START): Rule(State.ACTIVE, Action.ACTIVATE),
    (State.ACTIVE, On.PHASE): Rule(State.ACTIVE, Action.SWITCH),
    (State.ACTIVE, On.CAP_CHANGE): Rule(State.RECOVERING),
    (State.ACTIVE, On.DONE): Rule(State.RELEASED, Action.RELEASE),
    (State.RECOVERING, On.ADAPT): Rule(State.RECOVERING, Action.SWITCH),
    (State.RECOVERING, On.RECOVER_ACK): Rule(State.ACTIVE),
    (State.RECOVERING, On.RECOVER_FAIL): Rule(State.ABORTED, Action.RELEASE),
    # Even a pending commitment is released: the network may hold a reservation whose answer was lost.
    **{
        (state, event): Rule(State.ABORTED, Action.RELEASE)
        for state in State
        if not state.ended
        for event in (On.TIMEOUT, On.ABORT)
    },
    # Beyond the paper: a workflow goes on, and may finish, while its network recovers.
    (State.RECOVERING, On.PHASE): Rule(State.RECOVERING, Action.SWITCH),
    (State.RECOVERING, On.DONE): Rule(State.RELEASED, Action.RELEASE),
    # Beyond the paper: a capability change is never lost, whenever it comes.
    (State.PENDING, On.CAP_CHANGE): Rule(State.PENDING),
    (State.COMMITTED, On.CAP_CHANGE): Rule(State.COMMITTED),
    (State.RECOVERING, On.CAP_CHANGE): Rule(State.RECOVERING),
    # Beyond the paper: a workflow may ask for more, and keeps what it had if that is refused.
    (State.ACTIVE, On.ADAPT): Rule(State.RECOVERING, Action.SWITCH),
    (State.RECOVERING, On.ADAPT_FAIL): Rule(State.ACTIVE),
    # Beyond the paper: a booking may be moved before its start, and a running workflow may stand still.
    (State.COMMITTED, On.AMEND): Rule(State.COMMITTED),
    **{(state, On.PAUSE): Rule(state) for state in (State.ACTIVE, State.RECOVERING)},
    **{(state, On.RESUME): Rule(state, Action.SWITCH) for state in (State.ACTIVE, State.RECOVERING)},
}

_SENT_BY_AGENTS = (On.START, On.PHASE, On.ADAPT, On.AMEND, On.PAUSE, On.RESUME, On.DONE, On.ABORT)


class LifecycleManager:
    def rule(self, state: State | None, event: On) -> Rule:
        if rule := TRANSITIONS.get((state, event)):
            return rule
        if state and state.ended:
            raise Refusal(Code.ALREADY_ENDED, f"{event}: the commitment is {state}; submit anew under another key")
        allowed = ", ".join(verb for verb in _SENT_BY_AGENTS if (state, verb) in TRANSITIONS) or On.SUBMIT
        raise Refusal(
            Code.ILLEGAL_TRANSITION, f"{event}: not allowed while the commitment is {state}; allowed: {allowed}"
        )


def diagram() -> str:
    """The table in Mermaid, with one arrow for each pair of states."""
    arrows: dict[tuple[str, str], list[str]] = {}
    for (state, event), rule in TRANSITIONS.items():
        label = f"{event} / {rule.action}" if rule.action else event
        arrows.setdefault((state or "[*]", rule.to), []).append(label)
    lines = [f"    {source} --> {target}: {'<br>'.join(labels)}" for (source, target), labels in arrows.items()]
    return "\n".join(["stateDiagram-v2", *lines])


if __name__ == "__main__":
    print(diagram())
