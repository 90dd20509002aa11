"""A client of an OAuth2 server: the client credentials grant, and OpenID's CIBA in poll mode, as CAMARA profiles it."""

import re
import time
from base64 import b64encode
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import quote_plus
from uuid import uuid4

import httpx

from capbroker.nats.connection import CannotStart
from capbroker_runtime import clock
from na_adapter.api_settings import ApiSettings, OAuth2Settings
from na_adapter.rules.session import Refused, Unavailable
from na_adapter.transport.connections import Answer, Connections, Guard
from na_adapter.transport.documents import number, text
from na_adapter.transport.tls import client_context

# CAMARA allows at most 300.
_ASSERTION_S = 120
_CIBA = "urn:openid:params:grant-type:ciba"
# CIBA's pause between two polls where the server names none, and what `slow_down` adds to it.
_INTERVAL_S = 5.0
# For a request for consent that comes without `expires_in`.
_CONSENT_S = 120.0
# These are about one device. Any other error is about the client, which an operator can mend while commands wait.
_DENIALS = ("access_denied", "unknown_user_id")


class NoToken(Unavailable):
    def __init__(self, message: str, wait_s: float) -> None:
        super().__init__(message)
        self.wait_s = wait_s


@dataclass(slots=True)
class Consent:
    """A request for a device's token, which the server may put to the device's owner."""

    id: str
    interval_s: float
    expires_at: float


class Authorizer:
    def __init__(self, settings: ApiSettings, scope: str, guard: Guard, noted: Callable[[str], str]) -> None:
        """`noted` is shown each secret that is sent."""
        assert settings.oauth2 is not None
        oauth2 = self._settings = settings.oauth2
        scope = scope if oauth2.scope is None else oauth2.scope
        self._scope = {"scope": scope} if scope else {}
        self._noted = noted
        tls = client_context(settings.tls, max(oauth2.token_url, oauth2.ciba_url or "", key=_is_tls))
        count = settings.max_concurrency if oauth2.ciba_url else 1
        self._connections = Connections(tls, oauth2.http2, count, settings.timeout_s, guard)
        self._request(oauth2.token_url, {})

    async def grant_client(self) -> Answer:
        answer = await self._post(self._settings.token_url, {"grant_type": "client_credentials", **self._scope})
        if not answer.ok or not text(answer.body, "access_token"):
            raise NoToken(_said("token_url", answer), answer.retry_after_s or 0)
        return answer

    async def ask_consent(self, login_hint: str) -> Consent:
        assert self._settings.ciba_url is not None
        answer = await self._post(self._settings.ciba_url, {"login_hint": login_hint, **self._scope})
        if not answer.ok or not text(answer.body, "auth_req_id"):
            raise _error("ciba_url", answer)
        expires_at = time.monotonic() + (number(answer.body, "expires_in") or _CONSENT_S)
        return Consent(text(answer.body, "auth_req_id"), number(answer.body, "interval") or _INTERVAL_S, expires_at)

    async def grant_device(self, consent: Consent) -> Answer:
        """Polls once. Consent may take minutes, and a call must not hold a connection for so long."""
        answer = await self._post(self._settings.token_url, {"grant_type": _CIBA, "auth_req_id": consent.id})
        if (code := _code(answer)) in ("authorization_pending", "slow_down"):
            consent.interval_s += _INTERVAL_S if code == "slow_down" else 0
            raise NoToken("the operator has yet to give its consent for this device", consent.interval_s)
        if answer.status < 500 and answer.status != 429:
            consent.expires_at = 0  # It is good for one outcome.
        if not answer.ok or not text(answer.body, "access_token"):
            raise _error("token_url", answer)
        return answer

    async def check_ciba(self) -> None:
        """Requests that name no device ask nobody's consent, and their errors show whether the client is known."""
        assert self._settings.ciba_url is not None
        for setting, url, form in (
            ("ciba_url", self._settings.ciba_url, self._scope),
            ("token_url", self._settings.token_url, {"grant_type": _CIBA, "auth_req_id": str(uuid4())}),
        ):
            answer = await self._post(url, form)
            is_ours = _code(answer) in (
                "invalid_client",
                "unauthorized_client",
                "invalid_scope",
                "unsupported_grant_type",
            )
            if answer.status not in (400, 422) or is_ours:
                raise Refused(_said(setting, answer))

    async def close(self) -> None:
        await self._connections.close()

    async def _post(self, url: str, form: dict[str, str]) -> Answer:
        async with self._connections.turn:
            return await self._connections.send(self._request(url, form))

    def _request(self, url: str, form: dict[str, str]) -> httpx.Request:
        oauth2, headers = self._settings, {"accept": "application/json"}
        form = form | oauth2.form
        if oauth2.client_secret is None:
            kind = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
            assertion = _signed(oauth2, url)
            form |= {"client_id": oauth2.client_id, "client_assertion_type": kind, "client_assertion": assertion}
        else:
            secret = self._noted(oauth2.client_secret.read("oauth2.client_secret"))
            if oauth2.secret_in == "body":
                form |= {"client_id": oauth2.client_id, "client_secret": secret}
            else:
                pair = f"{quote_plus(oauth2.client_id)}:{quote_plus(secret)}"  # RFC 6749, section 2.3.1.
                headers["authorization"] = f"Basic {b64encode(pair.encode()).decode()}"
        return httpx.Request("POST", url, data=form, headers=headers)


def _is_tls(url: str) -> bool:
    return url.startswith("https:")


def _code(answer: Answer) -> str:
    """Only the code is ever repeated, as `error_description` is free text."""
    code = text(answer.body, "error")
    return code if re.fullmatch("[a-z_]{1,40}", code) else ""


def _said(setting: str, answer: Answer) -> str:
    return f"oauth2.{setting} answered {answer.status} {_code(answer) or 'with no token'}"


def _error(setting: str, answer: Answer) -> Refused | NoToken:
    said = _said(setting, answer)
    return Refused(said) if _code(answer) in _DENIALS else NoToken(said, answer.retry_after_s or 0)


def _signed(oauth2: OAuth2Settings, url: str) -> str:
    import jwt
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.asymmetric import ec, rsa
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    assert oauth2.private_key is not None
    now = int(clock.now())
    claims = {
        "iss": oauth2.client_id,
        "sub": oauth2.client_id,
        "aud": oauth2.audience or url,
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
