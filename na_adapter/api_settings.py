"""How to reach an API, prove who we are, and be called back."""

import os
import re
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, SecretStr, model_validator

from capbroker.nats.connection import CannotStart
from capbroker.text import read_secret
from capbroker_schemas.fields import Label, Request, Seconds

# These frame a request, so another value would break it.
_OWN_HEADERS = {"connection", "content-length", "content-type", "host", "te", "transfer-encoding", "upgrade"}


class Table(Request):
    """Part of the settings file. An error never quotes a value, which may be a secret in the wrong place."""

    model_config = ConfigDict(hide_input_in_errors=True)


def _plain_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        is_plain = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and "@" not in parts.netloc
    except ValueError:
        is_plain = False
    if not is_plain or not re.fullmatch(r"[!-~]+", url) or "?" in url or "#" in url:
        raise ValueError("must be an http:// or https:// address, with no user, password or query")
    return url


def _root(url: str) -> str:
    if found := re.search(
        r"/(quality-on-demand|npcf-policyauthorization|3gpp-as-session-with-qos|nnwdaf-\w+)/v\d", url
    ):
        raise ValueError(f"must be the API root; cut it off before {found[0]}")
    return url.rstrip("/")


def _host_and_port(address: str) -> str:
    found = re.fullmatch(r"(?:[\w.-]+|\[[0-9A-Fa-f:.]+\]):([0-9]{1,5})", address)
    if not found or not 0 < int(found[1]) < 2**16:
        raise ValueError("must be an address and a port, such as 127.0.0.1:8443")
    return address


def _header_names(headers: object) -> object:
    """Before the values are looked at: an error in one quotes its name, which may be a whole line with the secret."""
    names = [str(each).lower() for each in headers] if isinstance(headers, dict) else []
    for name in names:
        if not re.fullmatch(r"[a-z0-9_.-]+", name):
            raise ValueError("a header's name has only letters, digits, '-', '_' and '.'")
        if name in _OWN_HEADERS:
            raise ValueError(f"{name} is set by the adapter; remove it")
        if names.count(name) > 1:
            raise ValueError(f"has {name} twice; keep one")
    return headers


def _path(path: str) -> str:
    if not re.fullmatch(r"(/[\w~:@+-][\w.~:@+-]*)*/?", path, re.ASCII):
        raise ValueError("must be a path with no host or query, such as /qod/v0")
    if path.rstrip("/").endswith("/sessions"):
        raise ValueError("must end before /sessions")
    return path.rstrip("/")


UrlPath = Annotated[str, AfterValidator(_path)]
Url = Annotated[str, AfterValidator(_plain_url)]
Root = Annotated[Url, AfterValidator(_root)]


class Secret(Table):
    """Text, `{ env = "NAME" }` or `{ file = "path" }`. Read at each use: it may rotate, and a Broker never needs it."""

    text: SecretStr | None = None
    env: Label | None = None
    file: Path | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: object) -> object:
        if isinstance(value, str):
            return {"text": value}
        sources = sum(each is not None for each in value.values()) if isinstance(value, dict) else 0
        if sources == 1 or isinstance(value, Secret):
            return value
        raise ValueError('must be text, { env = "NAME" } or { file = "path" }')

    def read(self, setting: str) -> str:
        if self.file:
            try:
                value, source = read_secret(self.file.expanduser()), f"the file {self.file}"
            except OSError as error:
                raise CannotStart(f"{setting}: cannot read {self.file}: {error.strerror}") from None
        elif self.env:
            name = self.env if re.fullmatch("[A-Z_][A-Z0-9_]*", self.env) else "that it names"  # It may be the secret.
            value, source = os.environ.get(self.env, ""), f"the environment variable {name}"
        else:
            value, source = self.text.get_secret_value() if self.text else "", "its value"
        if not value.strip():
            raise CannotStart(f"{setting}: {source} is empty or not set")
        return value.strip()


class OAuth2Settings(Table):
    token_url: Url
    # CIBA's backchannel authentication endpoint. With it, each device has a token of its own.
    ciba_url: Url | None = None
    client_id: Label
    client_secret: Secret | None = None
    secret_in: Literal["header", "body"] = "header"
    # In PEM. It signs a `private_key_jwt` assertion.
    private_key: Secret | None = None
    algorithm: Literal["RS256", "PS256", "ES256", "ES384", "EdDSA"] | None = None
    key_id: Label | None = None
    audience: Label | None = None
    scope: str | None = None
    # An NRF speaks nothing but HTTP/2, and wants further fields, such as nfInstanceId.
    http2: bool = False
    form: dict[str, str] = {}

    @model_validator(mode="after")
    def _has_one_proof(self) -> Self:
        if (self.client_secret is None) == (self.private_key is None):
            raise ValueError("needs either client_secret or private_key")
        if self.ciba_url and not self.scope:
            raise ValueError('ciba_url needs the scope that the operator has granted, with its purpose ("dpv:...")')
        return self


class TlsSettings(Table):
    """Our own certificate, and the authority that vouches for the other side."""

    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None
    key_password: Secret | None = None

    @model_validator(mode="after")
    def _key_has_cert(self) -> Self:
        if (self.key or self.key_password) and not self.cert:
            raise ValueError("has a key but no cert")
        return self


class CallbackSettings(Table):
    # As the network sees it.
    url: Root
    listen: Annotated[str, AfterValidator(_host_and_port)] | None = None
    tls: TlsSettings | None = None

    @model_validator(mode="after")
    def _tls_is_whole(self) -> Self:
        if self.tls and not (self.tls.cert and self.url.startswith("https:")):
            raise ValueError("tls needs a cert, and a url that begins with https://")
        if self.url.startswith("https:") and not (self.tls or self.listen):
            raise ValueError("an https:// url needs tls, or the address to listen on behind a proxy that ends TLS")
        return self

    @property
    def address(self) -> str:
        return self.listen or f"127.0.0.1:{urlsplit(self.url).port or (443 if self.tls else 80)}"


class ApiSettings(Table):
    # Whether the driver says which device each request is about.
    takes_device_tokens: ClassVar[bool] = False

    url: Root
    token: Secret | None = None
    oauth2: OAuth2Settings | None = None
    headers: Annotated[dict[str, Secret], BeforeValidator(_header_names)] = {}
    # None leaves it to the API: HTTP/2 for a core's own services, and else HTTP/1.1.
    http2: Annotated[bool, Field(strict=True)] | None = None
    tls: TlsSettings = TlsSettings()
    timeout_s: Seconds = 10
    max_concurrency: Annotated[int, Field(strict=True, ge=1, le=256)] = 8

    @property
    def has_device_tokens(self) -> bool:
        return bool(self.oauth2 and self.oauth2.ciba_url)

    @model_validator(mode="after")
    def _has_one_credential(self) -> Self:
        if self.has_device_tokens and not self.takes_device_tokens:
            raise ValueError("oauth2.ciba_url is only for the driver qod; remove it")
        if self.token and self.oauth2:
            raise ValueError("has both token and oauth2; keep one")
        if (self.token or self.oauth2) and "authorization" in map(str.lower, self.headers):
            raise ValueError("has an authorization header beside token or oauth2; keep one")
        return self
