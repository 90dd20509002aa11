"""Reads what a NATS server sends. No message can stop it, and each costs time in proportion to its size."""

import json

from nats.aio.client import Client
from nats.errors import ProtocolError

# Stands in for a header block that cannot be read.
MALFORMED_HEADER = "Capbroker-Malformed"

# The longest line is the INFO of a large cluster. No server can be set to carry a larger message.
_MAX_LINE_BYTES, _MAX_MESSAGE_BYTES = 2**20, 2**31


class Reader:
    """Stands in for nats-py's parser, for one connection.

    In nats-py, a subject that is not UTF-8 or a cut header block ends the read loop without a sign. The server stores
    and delivers both. This is also leaner, which counts, as a commitment takes some thirty messages.
    """

    def __init__(self, client: Client) -> None:
        self._client = client
        self._unread = bytearray()
        # The size that `_unread` must reach to hold a whole message, or 0 while it lacks the end of a line.
        self._needed = 0

    async def feed(self, data: bytes) -> None:
        """Raises `ProtocolError` for what no server sends.

        A callback runs here in the read loop, with no queue between. So it must never wait for a message.
        """
        if unread := self._unread:
            searched = len(unread) - 1
            unread += data
            if len(unread) < self._needed or (not self._needed and unread.find(b"\r\n", searched) < 0):
                return self._check_line()
            data = bytes(unread)

        client, at, self._needed = self._client, 0, 0
        while (body_at := data.find(b"\r\n", at) + 2) > 1:
            line = data[at : body_at - 2].decode(errors="replace")
            has_headers = line.startswith("HMSG ")
            if not (has_headers or line.startswith("MSG ")):
                await self._read_other(data[at:body_at])
                at = body_at
                continue
            try:
                _, subject, number, *words = filter(None, line.split(" "))
                sid, end = int(number), body_at + int(words.pop())
                payload_at = body_at + int(words.pop()) if has_headers else body_at
            except (ValueError, IndexError):
                raise ProtocolError from None
            if not body_at <= payload_at <= end < _MAX_MESSAGE_BYTES:
                raise ProtocolError
            if end + 2 > len(data):
                self._needed = end + 2 - at
                break
            reply, block, payload, at = (
                words[0] if words else "",
                data[body_at:payload_at],
                data[payload_at:end],
                end + 2,
            )

            subscription = client._subs.get(sid)
            if subscription is None or subscription._cb is None:
                await client._process_msg(sid, subject.encode(), reply.encode(), payload, block)
                continue
            message = client.msg_class(client, subject, reply, payload, read_headers(block) if block else None)
            try:
                await subscription._cb(message)
            except Exception as error:
                await client._error_cb(error)
        self._unread = bytearray(data[at:])
        return self._check_line()

    def _check_line(self) -> None:
        if not self._needed and len(self._unread) > _MAX_LINE_BYTES:
            raise ProtocolError

    async def _read_other(self, line: bytes) -> None:
        """A denial quotes its subject, which need not be UTF-8."""
        kind, _, rest = line.decode(errors="replace").strip().partition(" ")
        match kind:
            case "PING":
                await self._client._process_ping()
            case "PONG":
                await self._client._process_pong()
            case "-ERR":
                await self._client._process_err(rest.strip().lower())
            case "INFO":
                try:
                    await self._client._process_info(json.loads(rest))
                except (ValueError, TypeError, AttributeError, RecursionError):
                    raise ProtocolError from None
            case _ if kind != "+OK":
                raise ProtocolError


def read_headers(block: bytes) -> dict[str, str]:
    if len(block) > 2**16:  # More than a stream would store, and slow to read.
        return {MALFORMED_HEADER: "true"}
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
