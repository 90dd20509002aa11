"""nats-py's client, changed so that no malformed message can kill it."""

import asyncio
from contextlib import suppress
from typing import Any

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.errors import Error as NatsError

# Stands in for a header block that cannot be read.
MALFORMED_HEADER = "Capbroker-Malformed"

_CLOSE_S = 5.0


class NatsClient(Client):
    """In nats-py, a subject that is not UTF-8 or a cut header block ends the read loop without a sign.

    The server stores and delivers both, so its private methods for a message are replaced here, and nats-py is
    pinned. The replacements are also leaner, since they run some thirty times for each commitment.
    """

    async def close(self) -> None:
        """Never fails or hangs, whatever has become of the server."""
        if not self.is_connected:
            self._pending, self._pending_data_size = [], 0  # nats-py would write these to the dead socket.
        with suppress(NatsError, OSError, RuntimeError):  # The last is uvloop's word for a closed socket.
            async with asyncio.timeout(_CLOSE_S):
                await super().close()

    async def flush(self, timeout: int = 10) -> None:
        """nats-py's ping can overtake what is still in its buffer. The second cannot."""
        await super().flush(timeout)
        await super().flush(timeout)

    async def leave_queue_groups(self) -> None:
        """Unlike `unsubscribe`, this goes on to handle what the server has sent already."""
        for subscription in [each for each in self._subs.values() if each.queue]:
            await self._send_unsubscribe(subscription._id)
        await self.flush()

    async def _send_publish(
        self, subject: str, reply: str, payload: bytes, payload_size: int, headers: dict[str, Any] | None
    ) -> None:
        if headers:
            lines = "".join([f"{name}: {value}\r\n" for name, value in headers.items()])
            assert lines.count("\n") == len(headers), "a header holds a line break"
            block = f"NATS/1.0\r\n{lines}\r\n".encode()
            line = f"HPUB {subject} {reply} {len(block)} {len(block) + payload_size}\r\n"
        else:
            block, line = b"", f"PUB {subject} {reply} {payload_size}\r\n"
        await self._send_command(b"".join((line.encode(), block, payload, b"\r\n")))
        if self._flush_queue is not None and self._flush_queue.empty():
            await self._flush_pending()

    async def _process_msg(self, sid: int, subject: bytes, reply: bytes, data: bytes, headers: bytes) -> None:
        """A callback runs in the read loop itself, with no queue between. So it must never wait for a message."""
        subscription = self._subs.get(sid)
        if subscription is None or subscription._cb is None:
            return await super()._process_msg(sid, subject, reply, data, headers)
        parsed = await self._process_headers(headers) if headers else None
        try:
            return await subscription._cb(self._build_message(sid, subject, reply, data, parsed))
        except Exception as error:
            return await self._error_cb(error)

    async def _process_headers(self, headers: bytes | None) -> dict[str, str] | None:
        if not headers:
            return None
        try:
            first, *lines, blank, end = headers.decode().split("\r\n")
            found = {name: value.strip() for name, value in (line.split(":", 1) for line in lines)}
        except ValueError:
            return {MALFORMED_HEADER: "true"}
        if blank or end or not first.startswith("NATS/1.0"):
            return {MALFORMED_HEADER: "true"}
        if status := first.removeprefix("NATS/1.0").strip():
            found["Status"], _, found["Description"] = status.partition(" ")
        return found

    def _build_message(
        self, sid: int, subject: bytes, reply: bytes, data: bytes, headers: dict[str, str] | None
    ) -> Msg:
        return self.msg_class(
            self, subject.decode(errors="replace"), reply.decode(errors="replace"), data, headers, _sid=sid
        )
