"""Which callbacks a driver expects."""

from collections.abc import Awaitable, Callable
from typing import Any

# So many ended sessions' last words are still acknowledged.
_RETIRED_KEPT = 4096

# Takes what the network appended to the address, and the body, which is None unless it is JSON.
Handler = Callable[[str, Any], Awaitable[None]]


class Callbacks:
    def __init__(self) -> None:
        self.handlers: dict[str, Handler] = {}
        self.retired: dict[str, None] = {}

    def expect(self, token: str, handler: Handler) -> None:
        self.handlers[token] = handler

    def retire(self, token: str) -> None:
        self.handlers.pop(token, None)
        self.retired[token] = None
        if len(self.retired) > _RETIRED_KEPT:
            del self.retired[next(iter(self.retired))]
