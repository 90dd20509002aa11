"""A vehicle's name and an order's ID, spelt as an agent and a key, and read back.

Letters, digits and `-` stand for themselves, `__` for `_`, and `_2E` for the byte 2E, which is a dot. A spelling that
would be too long is cut, and ends in `_h` and a hash. `_n2` at the end of a key marks an order's second commitment.
"""

import re
from hashlib import sha256

_PREFIX = "vda-"
_AGENT_CHARS = 64 - len(_PREFIX)
# Leaves room for the number of the attempt.
_KEY_CHARS = 64 - len("_n999999")
_HASH_CHARS = 12

_ESCAPE = re.compile(rb"_(_|[0-9A-F]{2})")
_SPELLING = re.compile(r"((?:[A-Za-z0-9-]|__|_[0-9A-F]{2})*)(_h[0-9a-f]+)?(?:_n([0-9]+))?")


def agent_of(vehicle: str) -> str:
    return _PREFIX + _spelt(vehicle, _AGENT_CHARS)


def key_of(order_id: str, attempt: int = 1) -> str:
    return _spelt(order_id, _KEY_CHARS) + (f"_n{attempt}" if attempt > 1 else "")


def split_key(key: str) -> tuple[str, int]:
    """The key of the order's first commitment, and which attempt this one is."""
    found = _SPELLING.fullmatch(key)
    return (found[1] + (found[2] or ""), int(found[3] or 1)) if found else (key, 1)


def original(name: str) -> str | None:
    """An agent or a commitment ID as the fleet knows it, such as `KIT.0001, order A:17`. None if it is not a fleet's.

    The result may hold any character, so make it printable.
    """
    agent, _, key = name.partition(".")
    vehicle, order = _SPELLING.fullmatch(agent.removeprefix(_PREFIX)), _SPELLING.fullmatch(key)
    if not (agent.startswith(_PREFIX) and vehicle and order):
        return None
    attempt = f", attempt {order[3]}" if order[3] else ""
    return _read(vehicle) + (f", order {_read(order)}{attempt}" if key else "")


def digest(text: str, chars: int) -> str:
    return sha256(text.encode()).hexdigest()[:chars]


def _spelt(text: str, limit: int) -> str:
    pieces = [_piece(character) for character in text]
    if sum(map(len, pieces)) <= limit:
        return "".join(pieces)
    kept, ending = "", f"_h{digest(text, _HASH_CHARS)}"
    for piece in pieces:
        if len(kept + piece + ending) > limit:
            break
        kept += piece
    return kept + ending


def _piece(character: str) -> str:
    if character == "-" or (character.isascii() and character.isalnum()):
        return character
    return "__" if character == "_" else "".join(f"_{byte:02X}" for byte in character.encode())


def _read(spelling: re.Match[str]) -> str:
    text = _ESCAPE.sub(lambda each: b"_" if each[1] == b"_" else bytes([int(each[1], 16)]), spelling[1].encode())
    return text.decode(errors="replace") + ("..." if spelling[2] else "")
