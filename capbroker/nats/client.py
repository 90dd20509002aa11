"""nats-py's client, with leaner ways to publish and to ask."""

import asyncio
from secrets import token_hex
from typing import Any

from nats import errors
from nats.aio.msg import Msg

from capbroker.nats.link import Link
from capbroker.nats.reader import read_headers


class NatsClient(Link):
    @property
    def is_in_jetstream_cluster(self) -> bool:
        return bool(self._server_info.get("cluster") and self._server_info.get("jetstream"))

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
        self._write_soon()

    async def _request_new_style(
        self, subject: str, payload: bytes, timeout: float = 1, headers: dict[str, Any] | None = None
    ) -> Msg:
        """nats-py's time limit leaves out the wait for room in the socket."""
        if not self._resp_sub_prefix:
            await self._init_request_sub()
        assert self._resp_sub_prefix is not None
        token = token_hex(13)
        answer: asyncio.Future[Msg] = asyncio.get_running_loop().create_future()
        self._resp_map[token] = answer
        try:
            async with asyncio.timeout(timeout):
                await self.publish(subject, payload, self._resp_sub_prefix.decode() + token, headers)
                return await answer
        except TimeoutError:
            raise errors.TimeoutError from None
        finally:
            self._resp_map.pop(token, None)

    async def _process_headers(self, headers: bytes | None) -> dict[str, str] | None:
        return read_headers(headers) if headers else None
