"""Bearer tokens: a static one, or one from the OAuth2 client credentials grant."""

import asyncio
import re
import time
from base64 import b64encode
from collections import deque
from urllib.parse import quote_plus
from uuid import uuid4

import httpx

from capbroker.nats.connection import CannotStart
from na_adapter.api_settings import ApiSettings, OAuth2Settings
from na_adapter.rules.session import Unavailable
from na_adapter.transport.connections import Connections, Guard
from na_adapter.transport.documents import number, text
from na_adapter.transport.tls import client_context

# CAMARA allows at most 300.
_ASSERTION_S = 120
# For a token that comes without `expires_in`. A 401 replaces it sooner.
_ASSUMED_LIFE_S = 300.0
_RENEW_AT = 0.8
# After a failure, so that many waiting calls do not each knock on the door.
_PAUSE_S = 1.0


class Credentials:
    """The constructor reads every secret once, so that a missing one is found at start."""

    def __init__(self, settings: ApiSettings, scope: str, guard: Guard) -> None:
        self._settings = settings
        self._scope = scope
        self._secrets: deque[str] = deque(maxlen=32)
        self._one_at_a_time = asyncio.Lock()
        self._token: str | None = None
        self._renew_at = self._expires_at = self._retry_at = 0.0
        self._failure = ""
        self._connections: Connections | None = None
        if oauth2 := settings.oauth2:
            tls = client_context(settings.tls, oauth2.token_url)
            self._connections = Connections(tls, oauth2.http2, 1, settings.timeout_s, guard)
            self._token_request(oauth2)
        self._static_token()
        self._headers()

    def headers(self) -> dict[str, str]:
        try:
            return self._headers()
        except CannotStart as error:
            raise Unavailable(str(error)) from None

    async def token(self) -> str | None:
        try:
            if oauth2 := self._settings.oauth2:
                async with self._one_at_a_time:
                    return await self._granted_token(oauth2)
            return self._static_token()
        except CannotStart as error:
            raise Unavailable(str(error)) from None

    def reject(self, token: str | None) -> None:
        if token == self._token:
            self._renew_at = self._expires_at = 0

    def redacted(self, message: str) -> str:
        """A server's error may quote the request."""
        for secret in sorted(self._secrets, key=len, reverse=True):
            message = message.replace(secret, "[secret]")
        return message

    async def close(self) -> None:
        if self._connections:
            await self._connections.close()

    def _headers(self) -> dict[str, str]:
        headers = {}
        for name, secret in self._settings.headers.items():
            value = headers[name.lower()] = self._noted(secret.read(f"headers.{name}"))
            if not re.fullmatch("[ -~]+", value):
                raise CannotStart(f"headers.{name}: must be one line of ASCII")
        return headers

    def _static_token(self) -> str | None:
        return self._bearer(self._settings.token.read("token"), "token") if self._settings.token else None

    async def _granted_token(self, oauth2: OAuth2Settings) -> str | None:
        if time.monotonic() >= max(self._renew_at, self._retry_at):
            try:
                await self._renew(oauth2)
            except (Unavailable, CannotStart) as error:
                self._failure = f"cannot get an access token: {error}"
                self._retry_at = max(self._retry_at, time.monotonic() + _PAUSE_S)
            else:
                return self._token
        if time.monotonic() >= self._expires_at:
            raise Unavailable(self._failure)
        return self._token

    async def _renew(self, oauth2: OAuth2Settings) -> None:
        assert self._connections is not None
        asked_at = time.monotonic()
        answer = await self._connections.send(self._token_request(oauth2))
        if not answer.ok or not text(answer.body, "access_token"):
            self._retry_at = time.monotonic() + (answer.retry_after_s or 0)
            # Only the code, as `error_description` is free text.
            code = re.fullmatch("[a-z_]{1,40}", self.redacted(text(answer.body, "error")))
            raise Unavailable(f"oauth2.token_url answered {answer.status} {code[0] if code else 'with no token'}")
        life_s = number(answer.body, "expires_in") or _ASSUMED_LIFE_S
        self._token = self._bearer(text(answer.body, "access_token"), "the access token")
        self._renew_at, self._expires_at = asked_at + life_s * _RENEW_AT, asked_at + life_s

    def _token_request(self, oauth2: OAuth2Settings) -> httpx.Request:
        scope = self._scope if oauth2.scope is None else oauth2.scope
        form = {"grant_type": "client_credentials", **({"scope": scope} if scope else {}), **oauth2.form}
        headers = {"accept": "application/json"}
        if oauth2.client_secret is None:
            kind = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
            form |= {"client_id": oauth2.client_id, "client_assertion_type": kind, "client_assertion": _signed(oauth2)}
        else:
            secret = self._noted(oauth2.client_secret.read("oauth2.client_secret"))
            if oauth2.secret_in == "body":
                form |= {"client_id": oauth2.client_id, "client_secret": secret}
            else:
                pair = f"{quote_plus(oauth2.client_id)}:{quote_plus(secret)}"  # RFC 6749, section 2.3.1.
                headers["authorization"] = f"Basic {b64encode(pair.encode()).decode()}"
        return httpx.Request("POST", oauth2.token_url, data=form, headers=headers)

    def _bearer(self, token: str, name: str) -> str:
        if not re.fullmatch("[!-~]+", token):
            raise CannotStart(f"{name}: must be the token alone, in ASCII and with no spaces")
        return self._noted(token)

    def _noted(self, secret: str) -> str:
        if secret not in self._secrets:
            self._secrets.append(secret)
        return secret


def _signed(oauth2: OAuth2Settings) -> str:
    import jwt
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.asymmetric import ec, rsa
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    assert oauth2.private_key is not None
    now = int(time.time())
    claims = {
        "iss": oauth2.client_id,
        "sub": oauth2.client_id,
        "aud": oauth2.audience or oauth2.token_url,
        "jti": str(uuid4()),
        "iat": now,
        "exp": now + _ASSERTION_S,
    }
    pem = oauth2.private_key.read("oauth2.private_key")
    try:
        key = load_pem_private_key(pem.encode(), None)
        usual = "RS256" if isinstance(key, rsa.RSAPrivateKey) else "EdDSA"
        if isinstance(key, ec.EllipticCurvePrivateKey):
            usual = f"ES{key.key_size}"
        headers = {"kid": oauth2.key_id} if oauth2.key_id else None
        return jwt.encode(claims, key, oauth2.algorithm or usual, headers)  # type: ignore[arg-type]
    except (ValueError, TypeError, NotImplementedError, UnsupportedAlgorithm, jwt.PyJWTError):
        raise CannotStart("oauth2.private_key: must be an unencrypted PEM key that suits the algorithm") from None
