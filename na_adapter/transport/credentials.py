"""What a request shows to be let in: headers, and a bearer token that is static or comes from an OAuth2 server."""

import asyncio
import re
import time
from collections import deque
from dataclasses import dataclass, field

from capbroker.nats.connection import CannotStart
from na_adapter.api_settings import ApiSettings
from na_adapter.rules.session import Refused, Unavailable
from na_adapter.transport.connections import Guard
from na_adapter.transport.documents import number, text
from na_adapter.transport.oauth2 import Authorizer, Consent, NoToken

# For a token that comes without `expires_in`. A 401 replaces it sooner.
_ASSUMED_LIFE_S = 300.0
_RENEW_AT = 0.8
# After a failure, so that many waiting calls do not each knock on the door.
_PAUSE_S = 1.0
# A device's owner who has said no is not asked again for each fallback.
_DENIED_S = 60.0


@dataclass(slots=True)
class _Grant:
    """The client's own token, or one device's."""

    # The last is in use. A late error may still quote an earlier one.
    tokens: deque[str] = field(default_factory=lambda: deque(maxlen=4))
    renew_at: float = 0
    expires_at: float = 0
    retry_at: float = 0
    failure: str = ""
    is_denied: bool = False
    consent: Consent | None = None
    one_at_a_time: asyncio.Lock = field(default_factory=asyncio.Lock)

    @property
    def is_spent(self) -> bool:
        needed_until = max(self.expires_at, self.retry_at, self.consent.expires_at if self.consent else 0)
        return time.monotonic() > needed_until and not self.one_at_a_time.locked()


class Credentials:
    """The constructor reads every secret once, so that a missing one is found at start."""

    def __init__(self, settings: ApiSettings, scope: str, guard: Guard) -> None:
        self._settings = settings
        self._secrets: deque[str] = deque(maxlen=32 + 4 * len(settings.headers))
        self._grants: dict[str | None, _Grant] = {}
        self._authorizer = Authorizer(settings, scope, guard, self._noted) if settings.oauth2 else None
        self._static_token()
        self._headers()

    def headers(self) -> dict[str, str]:
        try:
            return self._headers()
        except CannotStart as error:
            raise Unavailable(str(error)) from None

    async def token(self, device: str | None) -> str | None:
        """`device` is a CIBA login hint. Where tokens are for devices, a request about none goes without."""
        try:
            if self._authorizer is None:
                return self._static_token()
            if not self._settings.has_device_tokens:
                return await self._granted_token(self._authorizer, None)
            return await self._granted_token(self._authorizer, device) if device else None
        except CannotStart as error:
            raise Unavailable(str(error)) from None

    async def check_ciba(self) -> None:
        assert self._authorizer is not None
        try:
            await self._authorizer.check_ciba()
        except Refused as error:
            raise Refused(self.redacted(str(error))) from None

    def reject(self, token: str) -> None:
        for grant in self._grants.values():
            if grant.tokens and grant.tokens[-1] == token:
                grant.renew_at = grant.expires_at = 0

    def redacted(self, message: str) -> str:
        """A server's error may quote the request."""
        granted = (token for grant in self._grants.values() for token in grant.tokens)
        quoted = sorted((each for each in (*self._secrets, *granted) if each in message), key=len, reverse=True)
        return re.sub("|".join(map(re.escape, quoted)), "[secret]", message) if quoted else message

    async def close(self) -> None:
        if self._authorizer:
            await self._authorizer.close()

    def _headers(self) -> dict[str, str]:
        headers = {}
        for name, secret in self._settings.headers.items():
            value = headers[name.lower()] = self._noted(secret.read(f"headers.{name}"))
            if not re.fullmatch("[ -~]+", value):
                raise CannotStart(f"headers.{name}: must be one line of ASCII")
            self._noted(value.split()[-1])  # A key may be quoted without the scheme before it.
        return headers

    def _static_token(self) -> str | None:
        return self._noted(_bearer(self._settings.token.read("token"), "token")) if self._settings.token else None

    def _noted(self, secret: str) -> str:
        if secret not in self._secrets:
            self._secrets.append(secret)
        return secret

    async def _granted_token(self, authorizer: Authorizer, device: str | None) -> str:
        if device not in self._grants:
            self._grants = {key: each for key, each in self._grants.items() if not each.is_spent} | {device: _Grant()}
        grant = self._grants[device]
        async with grant.one_at_a_time:
            if time.monotonic() >= max(grant.renew_at, grant.retry_at):
                try:
                    await self._renew(authorizer, grant, device)
                except (Refused, Unavailable, CannotStart) as error:
                    grant.failure = f"cannot get an access token: {self.redacted(str(error))}"
                    grant.is_denied = isinstance(error, Refused)
                    asked_s = error.wait_s if isinstance(error, NoToken) else 0
                    grant.retry_at = time.monotonic() + max(asked_s, _DENIED_S if grant.is_denied else _PAUSE_S)
                else:
                    return grant.tokens[-1]
            if time.monotonic() >= grant.expires_at:
                raise Refused(grant.failure) if grant.is_denied else Unavailable(grant.failure)
            return grant.tokens[-1]

    async def _renew(self, authorizer: Authorizer, grant: _Grant, device: str | None) -> None:
        asked_at = time.monotonic()
        if device is None:
            answer = await authorizer.grant_client()
        else:
            if grant.consent is None or asked_at >= grant.consent.expires_at:
                grant.consent = await authorizer.ask_consent(device)
            answer = await authorizer.grant_device(grant.consent)
        life_s = number(answer.body, "expires_in") or _ASSUMED_LIFE_S
        grant.tokens.append(_bearer(text(answer.body, "access_token"), "the access token"))
        grant.renew_at, grant.expires_at = asked_at + life_s * _RENEW_AT, asked_at + life_s


def _bearer(token: str, name: str) -> str:
    if not re.fullmatch("[!-~]+", token):
        raise CannotStart(f"{name}: must be the token alone, in ASCII and with no spaces")
    return token
