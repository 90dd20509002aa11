"""A NATS connection that reconnects for ever, answers only to inboxes, and says at once what it is not allowed."""

import asyncio
import re
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import unquote

from nats.aio.msg import Msg
from nats.aio.subscription import Subscription
from nats.errors import Error as NatsError
from nats.errors import SecureConnWantedError
from nats.js import JetStreamContext

from capbroker.nats.client import NatsClient
from capbroker.nats.context import BadContext, Context, resolve, without_secrets
from capbroker.nats.login import describe, login_options

T = TypeVar("T")

# What a call to NATS raises when the server is away, slow or unwilling.
BUS_ERRORS = (NatsError, TimeoutError, OSError)

_MAX_INBOX_CHARS = 256
_CONFIRM_S = 2
# nats-py hands the server's words on in lower case.
_DENIAL = re.compile(r'permissions violation for (publish|subscription) to "([^"]*)"')


class CannotStart(Exception):
    """Something that a command or service needs is missing or wrong. The message is one line for the operator."""


class NoAccess(CannotStart):
    """The address, the credentials or the permissions are wrong, so waiting will not help."""


class Denied(NoAccess, NatsError):
    def __init__(self, action: str, subject: str) -> None:
        super().__init__(f"NATS does not allow this user to {action} {subject}; check who you connect as, and its role")


class _Message(Msg):
    async def respond(self, data: bytes) -> None:
        """NATS lets a caller name any reply subject, so an answer could forge one of our messages.

        One that is too long, or that echoes the request's headers as nats-py does, could close the connection.
        """
        inbox = self.reply
        if 0 < len(inbox) <= _MAX_INBOX_CHARS and inbox.isascii() and not inbox.startswith(("qos.", "$")):
            await self._client.publish(inbox, data)


class Connection(NatsClient):
    """The server reports a denial apart from the call that caused it, which would just time out. Here it raises."""

    msg_class = _Message
    # Why the server turns this connection away, for as long as it does.
    refused: NoAccess | None = None
    # Another one reaches the JetStream of a domain, such as the hub's from behind a leaf node.
    jetstream_api = "$JS.API"

    def __init__(self) -> None:
        super().__init__()
        self._deniable: dict[asyncio.Timeout, tuple[str, str]] = {}

    @property
    def has_logged_in(self) -> bool:
        return bool(self._server_info.get("auth_required"))

    def jetstream(self, **options: Any) -> JetStreamContext:
        return super().jetstream(prefix=self.jetstream_api, **options)

    async def request(self, subject: str, *arguments: Any, **options: Any) -> Msg:
        if not self.has_logged_in:
            return await super().request(subject, *arguments, **options)
        return await self._unless_denied("publish", subject, super().request(subject, *arguments, **options))

    async def subscribe(self, subject: str, *arguments: Any, **options: Any) -> Subscription:
        subscription = await super().subscribe(subject, *arguments, **options)
        if self.has_logged_in and self.is_connected:
            try:
                await self._unless_denied("subscription", subject, self._round_trip())
            except BaseException:
                with suppress(NatsError):
                    await subscription.unsubscribe()
                raise
        return subscription

    async def _round_trip(self) -> None:
        with suppress(NatsError, OSError):  # The subscription is made again after the outage.
            await self.flush(_CONFIRM_S)

    async def _unless_denied(self, kind: str, subject: str, call: Awaitable[T]) -> T:
        interruption = asyncio.timeout(None)
        self._deniable[interruption] = kind, subject.lower()
        try:
            async with interruption:
                return await call
        finally:
            # A denial may also come together with the call's own end, and then interrupts nothing.
            if self._deniable.pop(interruption, None) is None:
                raise Denied("publish on" if kind == "publish" else "subscribe to", subject) from None

    def _setup_server_pool(self, connect_url: list[str]) -> None:
        """Unlike the `nats` command, nats-py sends a URL's credentials without decoding them."""
        super()._setup_server_pool(connect_url)
        for server in self._server_pool:
            if server.url_credentials:
                user, password = server.url_credentials
                server.url_credentials = unquote(user), password and unquote(password)

    def _connect_command(self) -> bytes:
        """nats-py has just started TLS without telling the stream, which would warn on standard error at each close."""
        if self._transport_encrypted and (writer := getattr(self._transport, "_io_writer", None)):
            writer._protocol._over_ssl = True
        return super()._connect_command()

    async def _process_err(self, err_msg: str) -> None:
        if denial := _DENIAL.search(err_msg):
            for interruption in [each for each, what in self._deniable.items() if what == denial.groups()]:
                del self._deniable[interruption]
                interruption.reschedule(0)
        if "slow consumer" in err_msg:  # nats-py would close for good, though a new connection starts with no backlog.
            return self._lose(NatsError(err_msg))
        return await super()._process_err(err_msg)


async def connect(
    url: str | None, name: str, on_change: Callable[[str], None] = lambda change: None, context: str | None = None
) -> Connection:
    """Connect now or fail now, and after that never give up. `url` may list several servers, with commas.

    `on_change` hears "disconnected", "reconnected" and "closed", and the text of any other error that NATS reports.
    """
    try:
        access = resolve(url, context)
        login = login_options(access)
    except BadContext as error:
        raise NoAccess(str(error)) from None
    connection = Connection()
    if access.jetstream_domain:
        connection.jetstream_api = f"$JS.{access.jetstream_domain}.API"
    last_error: Exception | None = None

    async def on_error(error: Exception) -> None:
        nonlocal last_error
        last_error = error
        if connection.is_connected:
            on_change(str(error))
        elif connection.refused is None and (refused := _as_refusal(error, access)):
            connection.refused = refused
            on_change(str(refused))  # Once for each outage, as the attempts go on.

    def tell(change: str) -> Callable[[], Awaitable[None]]:
        async def callback() -> None:
            if change == "reconnected":
                connection.refused = None
            elif connection.is_reconnecting:
                on_change(connection.why_lost)
            on_change(change)

        return callback

    try:
        await connection.connect(
            access.servers,
            name=name,
            connect_timeout=2,
            max_reconnect_attempts=1,
            reconnect_time_wait=0.2,  # type: ignore[arg-type]
            error_cb=on_error,
            disconnected_cb=tell("disconnected"),
            reconnected_cb=tell("reconnected"),
            closed_cb=tell("closed"),
            **login,
        )
    except (NatsError, OSError, ValueError) as error:
        cause = str(last_error or error) or "no answer"
        raise connection.refused or CannotStart(
            f"cannot reach {_where(access)} ({cause}); check the address, or run `capbroker up`"
        ) from None
    connection.refused = None
    connection.options["max_reconnect_attempts"] = -1
    if connection.has_logged_in:
        await _open_inbox(connection, login["inbox_prefix"])
    return connection


async def _open_inbox(connection: Connection, prefix: str) -> None:
    """Before the first request, which would take effect even though its answer could not be heard."""
    try:
        await connection._init_request_sub()
    except BaseException as error:
        await connection.close()
        if isinstance(error, Denied):
            raise NoAccess(
                f"NATS does not allow this user to hear replies under {prefix}; set NATS_INBOX_PREFIX to one it may use"
            ) from None
        raise


def _as_refusal(error: Exception, access: Context) -> NoAccess | None:
    left_out = f" (the context {access.left_out!r} is for other servers)" if access.left_out else ""
    if re.search("authorization violation|authentication (expired|revoked)", str(error), re.IGNORECASE):
        if credentials := describe(access):
            return NoAccess(f"{_where(access)} refused {credentials}{left_out}")
        return NoAccess(
            f"{_where(access)} needs credentials{left_out}; set NATS_USER and NATS_PASSWORD, NATS_TOKEN, NATS_CREDS,"
            " NATS_NKEY or NATS_CONTEXT"
        )
    if isinstance(error, ssl.SSLCertVerificationError):
        cause = error.verify_message
        return NoAccess(f"cannot trust {_where(access)} ({cause}){left_out}; check its host name, and NATS_CA")
    if isinstance(error, ssl.SSLError) and re.search("CERTIFICATE|UNKNOWN_CA", reason := str(error.reason)):
        return NoAccess(
            f"{_where(access)} wants a client certificate that it trusts ({reason}); set NATS_CERT and NATS_KEY"
        )
    if isinstance(error, SecureConnWantedError):
        return NoAccess(f"{_where(access)} offers no TLS, which tls://, NATS_CA and NATS_CERT each demand")
    return None


def _where(access: Context) -> str:
    return f"NATS at {without_secrets(access.url)}" + (f" (context {access.name!r})" if access.name else "")
