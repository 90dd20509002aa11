"""Reading what a network sends. Cores omit members and stray from their schemas, so no shape is taken for granted."""

import json
from datetime import UTC, datetime
from typing import Any

Json = dict[str, Any]


def parse(body: bytes) -> Any:
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        return None


def member(document: object, *path: str) -> Any:
    for key in path:
        document = document.get(key) if isinstance(document, dict) else None
    return document


def text(document: object, *path: str) -> str:
    found = member(document, *path)
    # JSON can spell half of a surrogate pair, which could be neither stored nor sent on.
    return str(found).encode(errors="replace").decode() if isinstance(found, str | int) else ""


def number(document: object, *path: str) -> float | None:
    try:
        found = float(member(document, *path))
    except (TypeError, ValueError, OverflowError):
        return None
    return found if 0 <= found < float("inf") else None


def objects(document: object, *path: str) -> list[Json]:
    found = member(document, *path)
    return [each for each in found if isinstance(each, dict)] if isinstance(found, list) else []


def timestamp(document: object, *path: str) -> float | None:
    try:
        found = datetime.fromisoformat(text(document, *path).upper())
    except ValueError:
        return None
    return found.replace(tzinfo=found.tzinfo or UTC).timestamp()


def present(**members: object) -> Json:
    """A JSON object of the members that have a value."""
    return {key: value for key, value in members.items() if value not in (None, [], {})}
