"""The names of phases: `drive to B @4`, and `pick a1 @4` for the action a1 at the sequence number 4.

They say enough for a bridge that has restarted to find an order's actions in its commitment.
"""

import re

from vda5050_bridge.names import digest

_HASH_CHARS = 8
_ACTION = re.compile(r"\S+ (\S+)(?: @([0-9]+))?")
_REPEAT = re.compile(r" #[0-9]+$")


def of_drive(node_id: str, sequence: int) -> str:
    return f"drive to {_word(node_id, 36)} @{sequence}"


def of_action(action_type: str, action_id: str, sequence: int | None) -> str:
    return f"{_word(action_type, 20)} {tag(action_id)}" + ("" if sequence is None else f" @{sequence}")


def tag(action_id: str) -> str:
    """What stands for an action's ID in a name."""
    return _word(action_id, 24)


def read_action(name: str) -> tuple[str, int | None] | None:
    """The tag and the sequence number, if the name is an action's."""
    found = _ACTION.fullmatch(plain(name))
    return (found[1], None if found[2] is None else int(found[2])) if found else None


def unused(name: str, used: set[str]) -> str:
    """A phase may not have the name of a finished one, and a vehicle may come back to a drive or an action."""
    names = (f"{name} #{count}" if count > 1 else name for count in range(1, len(used) + 2))
    return next(each for each in names if each not in used)


def plain(name: str) -> str:
    return _REPEAT.sub("", name)


def _word(text: str, limit: int) -> str:
    word = re.sub(r"[^\w.:-]", "_", text)
    if word == text and 0 < len(word) <= limit:
        return word
    return f"{word[: limit - _HASH_CHARS - 1]}~{digest(text, _HASH_CHARS)}"
