"""What a connection to NATS runs over."""

import asyncio
import ssl
from contextlib import suppress
from urllib.parse import ParseResult

from nats.aio.transport import TcpTransport


class Socket(TcpTransport):
    """nats-py's, with a way to end it that does not wait for the other side."""

    async def open(self, address: ParseResult, tls: ssl.SSLContext | None = None) -> None:
        port = address.port or (443 if tls else 80)  # nats-py has given every URL but a WebSocket's its port.
        reader, writer = await asyncio.open_connection(address.hostname, port, ssl=tls)
        self._bare_io_reader = self._io_reader = reader
        self._bare_io_writer = self._io_writer = writer

    def cut(self) -> None:
        """`close` first sends what is unsent, and TLS then says goodbye. On a silent link, neither ever ends."""
        if self._bare_io_writer:
            with suppress(AttributeError):  # asyncio's way to say that a `close` has ended already.
                self._bare_io_writer.transport.abort()
