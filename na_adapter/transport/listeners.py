"""The listeners that a process keeps open for its drivers' callbacks."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING

from na_adapter.api_settings import CallbackSettings
from na_adapter.transport.callbacks import Callbacks

if TYPE_CHECKING:  # The HTTP server is loaded only for a real network.
    from na_adapter.transport.listener import Listener


class Listeners:
    """Domains that name one address share a listener, which is open for as long as any of them is served here.

    So a standby does not listen, and a load balancer's check of the port finds the owner.
    """

    def __init__(self, waits_for_port: bool) -> None:
        """A replica waits for a port that is taken: a former owner on this machine may be frozen with it."""
        self._waits_for_port = waits_for_port
        self._open: dict[str, tuple[Listener, AsyncExitStack]] = {}
        self._turn = asyncio.Lock()

    @asynccontextmanager
    async def delivering(self, settings: CallbackSettings, callbacks: Callbacks) -> AsyncIterator[None]:
        from na_adapter.transport.listener import Listener

        address = settings.address
        async with self._turn:
            if address not in self._open:
                listener, serving = Listener(settings.tls), AsyncExitStack()
                await serving.enter_async_context(listener.serving(address, self._waits_for_port))
                self._open[address] = listener, serving
            listener, serving = self._open[address]
            listener.recipients.append(callbacks)
        try:
            yield
        finally:
            async with self._turn:
                if listener.recipients == [callbacks]:
                    del self._open[address]
                    await serving.aclose()  # First, so that a callback which meets it closing gets 503, not 404.
                listener.recipients.remove(callbacks)
