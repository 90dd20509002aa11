"""NATS over a WebSocket. nats-py's own needs aiohttp, and cannot be cut."""

import ssl
from urllib.parse import ParseResult

from wsproto import ConnectionType, WSConnection
from wsproto.events import AcceptConnection, BytesMessage, CloseConnection, Event, Ping, RejectConnection, Request
from wsproto.utilities import ProtocolError

from capbroker.nats.sockets import Socket

_READ_BYTES = 65536
_NO_WEBSOCKET = "the port does not speak WebSocket"


class WebSocket(Socket):
    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._frames = WSConnection(ConnectionType.CLIENT)
        self._received = b""
        self._is_accepted = self._is_closing = False

    async def open(self, address: ParseResult, tls: ssl.SSLContext | None = None) -> None:
        await super().open(address, tls)
        target = (address.path or "/") + (f"?{address.query}" if address.query else "")
        self._send(Request(host=address.netloc.rpartition("@")[2], target=target))
        while not self._is_accepted:
            await self._receive()

    def write(self, payload: bytes) -> None:
        self._send(BytesMessage(payload))

    def writelines(self, payload: list[bytes]) -> None:
        for each in payload:
            self.write(each)

    async def read(self, buffer_size: int) -> bytes:
        while not self._received:
            await self._receive()
        received, self._received = self._received, b""
        return received

    async def readline(self) -> bytes:
        while b"\n" not in self._received:
            await self._receive()
        line, _, self._received = self._received.partition(b"\n")
        return line + b"\n"

    def _send(self, event: Event) -> None:
        try:
            super().write(self._frames.send(event))  # type: ignore[no-untyped-call]
        except ProtocolError:
            raise ConnectionError("the WebSocket is closed") from None

    async def _receive(self) -> None:
        if self._is_closing or not (data := await super().read(_READ_BYTES)):
            raise ConnectionError("the WebSocket was closed" if self._is_accepted else _NO_WEBSOCKET)
        try:
            self._frames.receive_data(data)
            events = list(self._frames.events())
        except ProtocolError:
            raise ConnectionError(_NO_WEBSOCKET) from None
        # The server's last words, such as a refusal of the login, come together with its close.
        self._received += b"".join(each.data for each in events if isinstance(each, BytesMessage))
        for event in events:
            match event:
                case AcceptConnection():
                    self._is_accepted = True
                case RejectConnection():
                    raise ConnectionError(f"the WebSocket was refused with HTTP {event.status_code}")
                case Ping():
                    self._send(event.response())
                case CloseConnection():
                    self._is_closing = True
