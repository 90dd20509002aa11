"""Tells an API's own "no such session" from a gateway's "no such page", which may be worded just like it."""

from na_adapter.transport.api import Api
from na_adapter.transport.connections import Answer
from na_adapter.transport.documents import text

NOWHERE = "no-such-resource/0/0"


async def is_served(api: Api, base: str, path: str, title: str = "") -> bool:
    """Whether the server treats the path otherwise than one under `base` that no API has, or gives this `title`."""
    for method in "GET", "OPTIONS":
        answer = await api.call(method, path)
        # Open5GS says who it is, and is not to be sent what it does not expect.
        if method == "GET" and (answer.ok or (title and text(answer.body, "title") == title)):
            return True
        if _kind(answer) != _kind(await api.call(method, f"{base}/{NOWHERE}")):
            return True
    return False


def _kind(answer: Answer) -> tuple[object, ...]:
    """Free text is left out, as it may quote the path."""
    members = sorted(answer.body) if isinstance(answer.body, dict) else None
    return answer.status, members, text(answer.body, "code"), text(answer.body, "cause")
