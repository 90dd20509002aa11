"""Keeps nats-py's client connected. A dead link is noticed in seconds and cut, and no error ends the reconnecting.

nats-py's own tasks each end without a sign on an error that they do not expect, and its reconnect waits until a dead
link has taken all that is unsent. So its private methods for these are replaced here, and nats-py is pinned.
"""

import asyncio
import time
from contextlib import suppress
from random import shuffle

from nats import errors
from nats.aio.client import Client, Srv
from nats.protocol.command import sub_cmd, unsub_cmd

from capbroker.nats.reader import Reader
from capbroker.nats.sockets import Socket

_PING_S = 2.0
# A link is dead after so many pings in a row have had no answer. While it still brings data, the answer may only be
# waiting behind that. Pings are counted and not seconds, so that a process which was paused does not blame the link.
_PINGS_IN_SILENCE, _PINGS_IN_TRAFFIC = 3, 8
_HANDSHAKE_S = 6.0
_CLOSE_S = 2.0
_READ_BYTES = 65536
# The second is uvloop's word for a closed socket.
_SOCKET_ERRORS = (OSError, RuntimeError)


class Link(Client):
    _transport: Socket | None

    def __init__(self) -> None:
        super().__init__()
        self.why_lost = ""
        self._has_heard = False
        self._is_write_due = False

    async def flush(self, timeout: float = 10) -> None:
        """Return once the server has handled all that was sent before, or the link is known to be down."""
        if self.is_closed:
            raise errors.ConnectionClosedError
        if self.is_connected:
            try:
                async with asyncio.timeout(timeout):
                    await self._ping()
            except TimeoutError:
                raise errors.FlushTimeoutError from None

    def _write_soon(self) -> None:
        """All that one turn of the event loop has to say goes out together."""
        if not self._is_write_due:
            self._is_write_due = True
            asyncio.get_running_loop().call_soon(self._write)

    def _write(self) -> None:
        self._is_write_due = False
        if self._pending and self.is_connected and self._transport:
            pending, self._pending, self._pending_data_size = self._pending, [], 0
            try:
                self._transport.writelines(pending)  # type: ignore[no-untyped-call]
            except _SOCKET_ERRORS as error:
                self._lose(error)

    async def _flush_pending(self, force_flush: bool = False) -> None:
        """With `force_flush`, wait until the socket has room. On a dead link, the cut ends that wait."""
        if not force_flush:
            self._write_soon()
        elif self.is_connected and self._transport:
            self._write()
            with suppress(*_SOCKET_ERRORS):
                await self._transport.drain()  # type: ignore[no-untyped-call]

    async def _flusher(self) -> None:
        """`_write_soon` needs no task."""

    async def _read_loop(self) -> None:
        reader, socket = Reader(self), self._transport
        assert socket is not None
        try:
            while data := await socket.read(_READ_BYTES):
                self._has_heard = True
                await reader.feed(data)
            raise errors.UnexpectedEOF
        except Exception as error:
            self._lose(error)

    def _ping(self) -> asyncio.Future[object]:
        self._pongs.append(asyncio.get_running_loop().create_future())
        self._pending.append(b"PING\r\n")
        self._write_soon()
        return self._pongs[-1]

    async def _ping_interval(self) -> None:
        while True:
            self._has_heard = False
            await asyncio.sleep(_PING_S)
            if self._pings_outstanding >= (_PINGS_IN_TRAFFIC if self._has_heard else _PINGS_IN_SILENCE):
                return self._lose(errors.Error("the link has gone silent"))
            self._pings_outstanding += 1
            self._ping()

    async def _process_op_err(self, e: Exception) -> None:
        self._lose(e)

    async def force_reconnect(self) -> None:
        self._lose(errors.Error("a reconnect was asked for"))

    def _lose(self, error: Exception) -> None:
        if self.is_connected:
            self._status, self.why_lost = self.RECONNECTING, str(error) or type(error).__name__
            # What is unsent would arrive after what was lost, and long after its sender has given up.
            self._pending, self._pending_data_size = [], 0
            self._notify_connection_lost()
            self._cut()
            self._reconnection_task = asyncio.create_task(self._attempt_reconnect())

    def _cut(self) -> None:
        for task in (self._reading_task, self._ping_interval_task):
            if task:
                task.cancel()
        if self._transport is not None:
            self._transport.cut()
        while self._pongs:
            if not (pong := self._pongs.pop()).done():
                pong.set_result(False)

    async def _attempt_reconnect(self) -> None:
        assert self._disconnected_cb is not None
        assert self._reconnected_cb is not None
        try:
            await self._disconnected_cb()
            shuffle(self._server_pool)
            while not await self._try_next_server():
                await asyncio.sleep(self.options["reconnect_time_wait"])
            self._err = None
            await self._reconnected_cb()
        except Exception as error:  # A callback has failed. The owner hears "closed", and does not wait in vain.
            self._err, self._reconnection_task = error, None
            await self.close()

    async def _try_next_server(self) -> bool:
        task = asyncio.current_task()
        assert task is not None
        try:
            await self._select_next_server()
            await self._process_connect_init()
            self._subscribe_again()
        except Exception as error:
            self._status, self._err = self.RECONNECTING, error
            self._cut()
            await self._error_cb(error)
        finally:
            if task.cancelling():  # By `close`. Within nats-py, `wait_for` can swallow that.
                self._status = self.CLOSED
                self._cut()
                raise asyncio.CancelledError
        return self.is_connected

    def _subscribe_again(self) -> None:
        """Ahead of what was published meanwhile, whose answers must find the subscriptions."""
        commands = []
        for sid, subscription in self._subs.items():
            commands.append(sub_cmd(subscription._subject, subscription._queue, sid))
            if subscription._max_msgs:
                commands.append(unsub_cmd(sid, subscription._max_msgs - subscription._received))
        self._pending[:0] = commands
        self._write_soon()

    async def _connect_to_server(self, s: Srv) -> None:
        s.last_attempt = time.monotonic()
        if self._transport is not None:
            self._transport.cut()
        tls = None
        if s.uri.scheme in ("ws", "wss"):
            from capbroker.nats.websocket import WebSocket  # Late, as most do without it.

            self._transport, tls = WebSocket(), self.ssl_context if self._tls_required else None
        else:
            self._transport = Socket()  # type: ignore[no-untyped-call]
        self._transport_encrypted = tls is not None
        async with asyncio.timeout(self.options["connect_timeout"]):
            await self._transport.open(s.uri, tls)

    async def _process_connect_init(self) -> None:
        try:
            async with asyncio.timeout(_HANDSHAKE_S):
                await super()._process_connect_init()
        except (RuntimeError, ValueError) as error:  # A closed socket, or a greeting that is none.
            if isinstance(error, OSError):
                raise
            raise ConnectionError("the handshake with NATS broke off") from error
        if not self.is_connected:  # nats-py takes any answer to its first ping, and even none, for a good one.
            raise ConnectionError("the handshake with NATS broke off")

    async def _close(self, status: int, do_cbs: bool = True) -> None:
        """Sends what is unsent if the link takes it soon. Never fails or hangs, whatever has become of the server."""
        self._write()
        self._pending, self._pending_data_size = [], 0
        patience = asyncio.get_running_loop().call_later(_CLOSE_S if self.is_connected else 0, self._cut)
        try:
            with suppress(*_SOCKET_ERRORS):
                await super()._close(status, do_cbs)
        finally:
            patience.cancel()
            self._cut()
