"""A NATS connection that reconnects for ever, and that answers only to inboxes."""

import re
from collections.abc import Awaitable, Callable

from nats.aio.msg import Msg
from nats.errors import Error as NatsError

from capbroker.nats_client import NatsClient

DEFAULT_URL = "nats://127.0.0.1:4222"

_MAX_INBOX_CHARS = 256


class CannotStart(Exception):
    """Something that a command or service needs is missing or wrong. The message is one line for the operator."""


class _Message(Msg):
    async def respond(self, data: bytes) -> None:
        """NATS lets a caller name any reply subject, so an answer could forge one of our messages.

        One that is too long, or that echoes the request's headers as nats-py does, could close the connection.
        """
        inbox = self.reply
        if 0 < len(inbox) <= _MAX_INBOX_CHARS and inbox.isascii() and not inbox.startswith(("qos.", "$")):
            await self._client.publish(inbox, data)


class Connection(NatsClient):
    msg_class = _Message


async def connect(url: str, name: str, on_change: Callable[[str], None] = lambda change: None) -> Connection:
    """Connect now or fail now, and after that never give up. `url` may list several servers, with commas.

    `on_change` hears "disconnected", "reconnected" and "closed", and the text of any error while connected.
    """
    connection = Connection()
    last_error: Exception | None = None

    async def on_error(error: Exception) -> None:
        nonlocal last_error
        last_error = error
        if connection.is_connected:
            on_change(str(error))

    def tell(change: str) -> Callable[[], Awaitable[None]]:
        async def callback() -> None:
            on_change(change)

        return callback

    servers = [server.strip() for server in url.split(",")]
    try:
        await connection.connect(
            [server if "://" in server else f"nats://{server}" for server in servers],
            name=name,
            connect_timeout=2,
            max_reconnect_attempts=1,
            reconnect_time_wait=0.2,  # type: ignore[arg-type]
            ping_interval=5,  # With the default, a frozen server goes unnoticed for minutes.
            error_cb=on_error,
            disconnected_cb=tell("disconnected"),
            reconnected_cb=tell("reconnected"),
            closed_cb=tell("closed"),
        )
    except (NatsError, OSError, ValueError) as error:
        cause = str(last_error or error) or "no answer"
        raise CannotStart(
            f"cannot reach NATS at {without_secrets(url)} ({cause}); check the address, or run `capbroker up`"
        ) from None
    connection.options["max_reconnect_attempts"] = -1
    return connection


def without_secrets(url: str) -> str:
    return re.sub(r"(^|,|://)(?![a-z]+://)[^,]*@", r"\1", url)
