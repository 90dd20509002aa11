"""nats-py's client, changed so that no malformed message can kill it."""

import asyncio
from contextlib import suppress

from nats.aio.client import Client
from nats.errors import Error as NatsError
from nats.protocol.parser import Parser

# Stands in for a header block that cannot be read.
MALFORMED_HEADER = "Capbroker-Malformed"

_CLOSE_S = 5.0


class NatsClient(Client):
    """In nats-py, a subject that is not UTF-8 or a cut header block ends the read loop without a sign.

    The server stores and delivers both, so its private methods for a message are replaced here, and nats-py is
    pinned. The replacements are also leaner, since they run some thirty times for each commitment.
    """

    def __init__(self) -> None:
        super().__init__()
        self._ps = _Parser(self)

    @property
    def is_in_jetstream_cluster(self) -> bool:
        return bool(self._server_info.get("cluster") and self._server_info.get("jetstream"))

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

    async def publish(
        self, subject: str, payload: bytes = b"", reply: str = "", headers: dict[str, str] | None = None
    ) -> None:
        """Whatever is out of the ordinary goes to nats-py, which knows how to refuse or to buffer it."""
        size = len(payload)
        lines = "\r\n".join(map(": ".join, headers.items())) if headers else ""
        if (
            self._status != self.CONNECTED
            or self._pending_data_size + size > self._max_payload
            or not (subject and (subject + reply).isprintable())
            or " " in subject + reply
            or (headers and lines.count("\n") != len(headers) - 1)
        ):
            await super().publish(subject, payload, reply, headers)
            return
        if headers:
            block = f"NATS/1.0\r\n{lines}\r\n\r\n".encode()
            line = f"HPUB {subject} {reply} {len(block)} {len(block) + size}\r\n"
        else:
            block, line = b"", f"PUB {subject} {reply} {size}\r\n"
        self._pending.append(b"".join((line.encode(), block, payload, b"\r\n")))
        self._pending_data_size += len(line) + len(block) + size + 2
        if self._flush_queue and self._flush_queue.empty():
            await self._flush_pending()

    async def _process_headers(self, headers: bytes | None) -> dict[str, str] | None:
        return _read_headers(headers) if headers else None


class _Parser(Parser):
    """Reads messages in one pass. The few other lines of the protocol go to nats-py's own parser."""

    nc: NatsClient

    def reset(self) -> None:
        super().reset()
        self._unread = b""

    async def parse(self, data: bytes = b"") -> None:
        """A callback runs here in the read loop, with no queue between. So it must never wait for a message."""
        client, data, at = self.nc, self._unread + data, 0
        while (body_at := data.find(b"\r\n", at) + 2) > 1:
            kind, *words = filter(None, data[at : body_at - 2].decode(errors="replace").split(" "))
            if kind not in ("MSG", "HMSG"):
                await super().parse(data[at:body_at])
                at = body_at
                continue
            end = body_at + int(words.pop())
            if end + 2 > len(data):
                break
            payload_at, at = body_at + (int(words.pop()) if kind == "HMSG" else 0), end + 2
            subject, sid, reply = words[0], int(words[1]), words[2] if len(words) > 2 else ""
            block, payload = data[body_at:payload_at], data[payload_at:end]

            subscription = client._subs.get(sid)
            if subscription is None or subscription._cb is None:
                await client._process_msg(sid, subject.encode(), reply.encode(), payload, block)
                continue
            message = client.msg_class(client, subject, reply, payload, _read_headers(block) if block else None)
            try:
                await subscription._cb(message)
            except Exception as error:
                await client._error_cb(error)
        self._unread = data[at:]


def _read_headers(block: bytes) -> dict[str, str]:
    try:
        first, *lines, blank, end = block.decode().split("\r\n")
        found = {}
        for line in lines:
            name, value = line.split(":", 1)
            found[name] = value.strip()
    except ValueError:
        return {MALFORMED_HEADER: "true"}
    if blank or end or not first.startswith("NATS/1.0"):
        return {MALFORMED_HEADER: "true"}
    if status := first[8:].strip():
        found["Status"], _, found["Description"] = status.partition(" ")
    return found
