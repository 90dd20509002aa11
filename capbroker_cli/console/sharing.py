"""However many pages are open, one reading serves them all."""

import asyncio
from collections.abc import Callable, Coroutine, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

# An answer is shared for this many times as long as it took, so that watching cannot take much from the work.
_THRIFT, _SHARED_S = 10, (0.5, 10.0)


class Readings:
    def __init__(self) -> None:
        self._shared: dict[Hashable, asyncio.Task[Any]] = {}

    async def share(self, key: Hashable, read: Callable[[], Coroutine[Any, Any, T]]) -> T:
        if key not in self._shared:
            loop = asyncio.get_running_loop()
            began = loop.time()

            def expire_later(task: object) -> None:
                shared_s = min(max((loop.time() - began) * _THRIFT, _SHARED_S[0]), _SHARED_S[1])
                loop.call_later(shared_s, self._shared.pop, key)

            self._shared[key] = asyncio.create_task(read())
            self._shared[key].add_done_callback(expire_later)
        found: T = await asyncio.shield(self._shared[key])
        return found
