"""A TCP relay on loopback, which fails as a radio link or a load balancer does."""

import asyncio
from contextlib import suppress
from typing import Self

from evaluation.rig.ports import lasting_port

_CHUNK_BYTES = 65536


class Relay:
    """Runs inside `async with`. A change of `target` moves the address, and leaves open connections where they are."""

    def __init__(self, target: int) -> None:
        self.target = target
        self.port = lasting_port()
        self.accepted = 0
        # While this is set, each new connection is closed at once.
        self.refuses = False
        self._open: set[asyncio.StreamWriter] = set()
        self._silent: set[asyncio.StreamWriter] = set()
        self._carriers: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", self.port)
        return self

    async def __aexit__(self, *error: object) -> None:
        self._server.close()
        self.cut()
        for carrier in self._carriers:
            carrier.cancel()
        await asyncio.gather(*self._carriers, return_exceptions=True)

    def silence(self) -> None:
        """The open connections carry nothing more, and neither end is told. New ones work."""
        self._silent |= self._open

    def cut(self) -> None:
        for end in self._open:
            end.transport.abort()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self.refuses:
            writer.transport.abort()
            return
        self.accepted += 1
        carrier = asyncio.create_task(self._carry(reader, writer))
        self._carriers.add(carrier)
        carrier.add_done_callback(self._carriers.discard)

    async def _carry(self, from_caller: asyncio.StreamReader, caller: asyncio.StreamWriter) -> None:
        ends = {caller}
        try:
            with suppress(OSError):
                from_server, server = await asyncio.open_connection("127.0.0.1", self.target)
                ends.add(server)
                self._open |= ends
                await asyncio.gather(self._forward(from_caller, server), self._forward(from_server, caller))
        finally:
            self._open -= ends
            self._silent -= ends
            for end in ends:
                end.transport.abort()

    async def _forward(self, source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            while (data := await source.read(_CHUNK_BYTES)) and sink not in self._silent and not sink.is_closing():
                sink.write(data)
                await sink.drain()
        if sink in self._silent:
            await asyncio.Event().wait()  # Nothing is read any more, so the sender's buffers fill.
        sink.close()
