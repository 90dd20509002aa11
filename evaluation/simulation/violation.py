"""How a check fails."""

from datetime import datetime
from typing import Any

Json = dict[str, Any]


class Violation(Exception):
    """The message begins with the name of the promise."""


def require(holds: object, message: str) -> None:
    if not holds:
        raise Violation(message)


def seconds(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()
