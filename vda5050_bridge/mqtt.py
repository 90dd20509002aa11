"""The connection to the fleet's MQTT server. It only subscribes, and once it has worked it never gives up."""

import asyncio
import logging
import ssl
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import unquote, urlsplit
from uuid import uuid4

import aiomqtt
import structlog
from aiomqtt.exceptions import MqttConnectError

from capbroker.text import Unreadable, clean_pem

log = structlog.get_logger()
# The library would write plain lines among ours, and say nothing that its errors do not.
logging.getLogger("mqtt").addHandler(logging.NullHandler())

_PORTS = {"mqtt": 1883, "mqtts": 8883}
# A server that falls silent is noticed within twice this time.
_KEEPALIVE_S = 5
_ANSWER_S = 10.0
_AGAIN_S = 0.5


class CannotListen(Exception):
    """The message is one line for the operator, and holds no password."""


@dataclass(frozen=True)
class MqttServer:
    host: str
    port: int
    user: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None

    @classmethod
    def at(cls, url: str, environment: Mapping[str, str]) -> Self:
        """A login in the URL goes before that in the environment."""
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            port, host = parts.port or _PORTS[parts.scheme], parts.hostname or ""
            if parts.scheme not in _PORTS or not host.encode("idna") or parts.path.strip("/") or parts.query:
                raise ValueError
        except (ValueError, KeyError):
            raise CannotListen(
                "--mqtt: write mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS, and percent-encode any USER:PASSWORD@"
            ) from None
        user = unquote(parts.username) if parts.username else environment.get("MQTT_USER") or None
        password = unquote(parts.password) if parts.password else environment.get("MQTT_PASSWORD") or None
        if password and not user:
            raise CannotListen("MQTT takes no password without a user; set MQTT_USER")
        ca, certificate, key = (environment.get(f"MQTT_{each}") or None for each in ("CA", "CERT", "KEY"))
        is_secure = parts.scheme == "mqtts" or ca or certificate or key
        return cls(host, port, user, password, _tls(ca, certificate, key) if is_secure else None)

    @property
    def url(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


def _tls(ca: str | None, certificate: str | None, key: str | None) -> ssl.SSLContext:
    if key and not certificate:
        raise CannotListen("MQTT_KEY needs its certificate; set MQTT_CERT")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if ca:
        with _naming("MQTT_CA", "holds no certificate in PEM"), clean_pem(Path(ca)) as authorities:
            context.load_verify_locations(authorities)
    else:
        context.load_default_certs()
    if certificate:
        with (
            _naming("MQTT_CERT and MQTT_KEY", "must be a certificate and its key, in PEM and without a passphrase"),
            clean_pem(Path(certificate)) as own,
            clean_pem(Path(key or certificate)) as secret,
        ):
            context.load_cert_chain(own, secret, password="")  # Else OpenSSL would ask the terminal for one.
    return context


@contextmanager
def _naming(variable: str, if_invalid: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CannotListen(f"{variable}: {error if isinstance(error, Unreadable) else if_invalid}") from None


async def listen(
    server: MqttServer,
    topics: Sequence[str],
    on_message: Callable[[str, bytes], None],
    on_connection: Callable[[bool], None],
) -> None:
    """Raises `CannotListen` if the first attempt fails. `on_connection` hears of each change, once subscribed."""
    has_worked, trouble = False, None
    while True:
        try:
            async with _client(server) as client:
                await _subscribe(client, topics)
                if has_worked:
                    log.info("reconnected to MQTT")
                has_worked, trouble = True, None
                on_connection(True)
                async for message in client.messages:
                    on_message(message.topic.value, message.payload)
        except aiomqtt.MqttError as error:
            if not has_worked:
                raise CannotListen(_explained(server, error)) from None
            if trouble is None:
                on_connection(False)
            if str(error) != trouble:
                log.warning("lost MQTT, and will go on trying", url=server.url, cause=str(error))
            trouble = str(error)
        # A failure to take leave of the server takes the place of a cancellation.
        if (task := asyncio.current_task()) and task.cancelling():
            raise asyncio.CancelledError
        await asyncio.sleep(_AGAIN_S)


def _client(server: MqttServer) -> aiomqtt.Client:
    return aiomqtt.Client(
        server.host,
        server.port,
        username=server.user,
        password=server.password,
        identifier=f"capbroker{uuid4().hex[:14]}",  # Every server must take 23 letters and digits.
        tls_context=server.tls,
        keepalive=_KEEPALIVE_S,
        timeout=_ANSWER_S,
    )


async def _subscribe(client: aiomqtt.Client, topics: Sequence[str]) -> None:
    """At QoS 0, as the standard has orders and states sent."""
    for topic, answer in zip(topics, await client.subscribe([(each, 0) for each in topics]), strict=False):
        if getattr(answer, "is_failure", False):
            raise aiomqtt.MqttError(f"this user may not subscribe to {topic}; allow that, or narrow topic_prefix")


def _explained(server: MqttServer, error: aiomqtt.MqttError) -> str:
    if isinstance(error, MqttConnectError):
        hint = f"check the password of {server.user!r}" if server.user else "set MQTT_USER and MQTT_PASSWORD"
    elif "CERTIFICATE_VERIFY_FAILED" in str(error):
        hint = "check its host name, and MQTT_CA"
    elif "may not subscribe" in str(error):
        return f"MQTT at {server.url}: {error}"
    elif server.tls:
        hint = "check the address, that it speaks TLS, and whether it wants MQTT_CERT and MQTT_KEY"
    else:
        hint = "check the address, and whether it wants mqtts://"
    return f"cannot listen to MQTT at {server.url} ({error}); {hint}"
