"""A context's credentials, as nats-py takes them.

Its files are read here: nats-py loops for ever on a creds file without a JWT, and misreads one with CRLF.
"""

import os
import re
import ssl
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from capbroker.nats.context import BadContext, Context
from capbroker.text import Unreadable, clean_pem, read_secret
from capbroker_schemas.fields import TOKEN

_JWT = r"eyJ[\w-]+\.[\w-]+\.[\w-]+"
_SEED = r"\bSU[A-Z2-7]{56}\b"
_FILES = ("creds", "nkey")


def login_options(context: Context) -> dict[str, Any]:
    options: dict[str, Any] = {"inbox_prefix": _inbox_prefix(context), "tls_handshake_first": context.tls_first}
    if context.identity in ("creds", "user_jwt", "nkey"):
        _require("nkeys", context.source(context.identity))
    if context.servers[0].startswith(("ws://", "wss://")):
        _require("wsproto", "a WebSocket URL")
    match context.identity:
        case "user" if context.password:
            options |= {"user": context.user, "password": _secret(context, "password")}
        case "user":  # As the `nats` command has it, a user without a password is a token.
            options["token"] = _secret(context, "user")
        case "creds":
            options |= _Creds(context, "creds", "creds").options
        case "user_jwt":
            options |= _Creds(context, "user_jwt", "user_seed").options
        case "nkey":
            options["nkeys_seed_str"] = _find(context, "nkey", _SEED, "user's seed, which begins with SU")
        case None if context.password:
            raise BadContext(f"{context.source('password')} is set, but no user; set NATS_USER")
    if context.token:
        options["token"] = _secret(context, "token")
    if context.ca or context.cert or context.key:
        options["tls"] = _tls(context)
    return options


def describe(context: Context) -> str | None:
    """Where the credentials come from, for a message."""
    if "@" in context.url:
        return "the credentials in the URL"
    if context.identity == "user" and context.password:
        return f"the user {context.user!r} with {context.source('password')}"
    if context.identity == "user":
        return f"{context.source('user')}, which counts as a token as no password is set"
    field = context.identity or ("cert" if context.cert else None)
    return field and context.source(field)


class _Creds:
    """Read anew for each reconnect, so that a JWT can be renewed before it expires."""

    def __init__(self, context: Context, jwt_field: str, seed_field: str) -> None:
        self._read: Callable[[], tuple[str, str]] = lambda: (
            _find(context, jwt_field, _JWT, "user's JWT"),
            _find(context, seed_field, _SEED, "user's seed, which begins with SU"),
        )
        self._jwt, self._seed = self._read()
        self.options = {"signature_cb": self._sign, "user_jwt_cb": lambda: self._jwt.encode()}

    def _sign(self, nonce: str) -> bytes:
        import nkeys  # type: ignore[import-untyped]  # Late, as most logins do without it.

        with suppress(BadContext):  # The file may be half written.
            self._jwt, self._seed = self._read()
        return b64encode(nkeys.from_seed(self._seed.encode()).sign(nonce.encode()))


def _require(package: str, user: str) -> None:
    """A robot may have installed the client alone."""
    if not find_spec(package):
        raise BadContext(f"{user} needs the package {package}; run `pip install {package}`")


def _inbox_prefix(context: Context) -> str:
    """A user's inboxes lie under its own name, where permissions can keep others out."""
    if context.inbox_prefix:
        if not re.fullmatch(r"(?!qos(\.|$))[\w-]{1,64}(\.[\w-]{1,64}){0,2}", context.inbox_prefix, re.ASCII):
            raise BadContext(f"{context.source('inbox_prefix')}: write a subject outside qos, such as _INBOX.robot-7")
        return context.inbox_prefix
    address = urlsplit(context.servers[0])
    user = unquote(address.username or "") if address.password else context.user if context.password else ""
    return f"_INBOX.{user}" if re.fullmatch(TOKEN, user) else "_INBOX"


def _tls(context: Context) -> ssl.SSLContext:
    if bool(context.cert) != bool(context.key):
        given, missing = ("cert", "NATS_KEY") if context.cert else ("key", "NATS_CERT")
        raise BadContext(f"{context.source(given)} is set; set {missing} too")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if context.ca:
        with _naming(context, "ca", "holds no certificate in PEM"), clean_pem(_path(context.ca)) as ca:
            tls.load_verify_locations(ca)
    else:
        tls.load_default_certs()
    if context.cert:
        with (
            _naming(context, "cert"),
            clean_pem(_path(context.cert)) as cert,
            _naming(context, "key", "is not the certificate's key, in PEM and without a passphrase"),
            clean_pem(_path(context.key)) as key,
        ):
            tls.load_cert_chain(cert, key, password="")  # Else OpenSSL would ask the terminal for one.
    return tls


def _find(context: Context, field: str, pattern: str, what: str) -> str:
    if not getattr(context, field):
        raise BadContext(f"{context.source('user_jwt')} is set; set NATS_SEED too")
    if found := re.search(pattern, _secret(context, field)):
        return found[0]
    raise BadContext(f"{context.source(field)}: holds no {what}")


def _secret(context: Context, field: str) -> str:
    """A value may also say where the secret is, in the ways of the `nats` command."""
    value: str = getattr(context, field)
    with _naming(context, field, "is not base64"):
        if value.startswith(("op://", "nsc://")):
            raise Unreadable("op:// and nsc:// are not supported; use file:// or env://")
        if value.startswith("env://"):
            if secret := os.environ.get(value.removeprefix("env://")):
                return secret
            raise Unreadable("names a variable that is not set")
        if embedded := re.fullmatch(r"data:[^,]*;base64,(.*)", value):
            return b64decode(embedded[1], validate=True).decode().rstrip("\r\n")
        return read_secret(_path(value)) if field in _FILES or value.startswith("file://") else value


def _path(value: str) -> Path:
    return Path(os.path.expanduser(os.path.expandvars(value.removeprefix("file://"))))


@contextmanager
def _naming(context: Context, field: str, if_invalid: str = "is not valid") -> Iterator[None]:
    """Names the variable and not the path, which may be a secret that was put there by mistake."""
    try:
        yield
    except Unreadable as error:
        raise BadContext(f"{context.source(field)}: {error}") from None
    except (ssl.SSLError, ValueError):
        raise BadContext(f"{context.source(field)}: {if_invalid}") from None
