"""A client of one network API: its credentials, its requests for patience, and what its errors mean."""

import asyncio
import random
import re
import time
from collections.abc import Mapping
from uuid import uuid4

import httpx

from capbroker_runtime.telemetry.tracing import current_span
from capbroker_schemas.subjects import TRACEPARENT
from na_adapter.api_settings import ApiSettings
from na_adapter.rules.session import Refused, Unavailable
from na_adapter.transport.connections import Answer, Connections, Guard, OutcomeUnknown
from na_adapter.transport.credentials import Credentials
from na_adapter.transport.documents import Json, objects, text
from na_adapter.transport.tls import client_context

_ATTEMPTS = 3
_BACK_OFF_S = (0.25, 30.0)
# A call sits out a pause up to this long. After a longer one the Broker asks again, and checks freshness first.
_MAX_WAIT_S = 2.0
_MAX_REASON_CHARS = 300
_CALLBACK_TOKEN = re.compile(r"cb-[\w-]{20,}")


class Conflict(Refused):
    """Another session is in the way. It may be one of ours that is about to appear, or to go."""


class NotYet(Unavailable):
    """This one request must not be repeated for a time. Others may go on."""

    def __init__(self, message: str, wait_s: float) -> None:
        super().__init__(message)
        self.wait_s = wait_s


class Api:
    def __init__(self, settings: ApiSettings, scope: str, *, http2: bool, guard: Guard = lambda: None) -> None:
        """`http2` is what is usual for this API. The settings may say otherwise."""
        http2 = http2 if settings.http2 is None else settings.http2
        self._root = settings.url
        self._credentials = Credentials(settings, scope, guard)
        tls = client_context(settings.tls, settings.url)
        self.connections = Connections(tls, http2, settings.max_concurrency, settings.timeout_s, guard)
        self._paused_until = 0.0
        self._back_off_s = _BACK_OFF_S[0]

    async def call(
        self,
        method: str,
        path: str,
        body: Json | None = None,
        query: Mapping[str, str] | None = None,
        *,
        device: str | None = None,
    ) -> Answer:
        """Repeats only what the server has said that it did not carry out: a 401, once, and a 429.

        `device` is the login hint of the device whose token to show, where each has one.
        """
        has_new_token = False
        for _ in range(_ATTEMPTS):
            async with self.connections.turn:
                await self._sit_out_pause()
                token = await self._credentials.token(device)
                answer = await _send_traced(self.connections, self._request(method, path, body, query, token))
            self._pace(answer)
            if answer.status == 401 and token and not has_new_token:
                self._credentials.reject(token)
                has_new_token = True
            elif not _is_throttled(answer):
                break
        return answer

    def error(self, answer: Answer) -> Refused | Unavailable:
        """What an answer means that the caller did not hope for."""
        reason, cause = self.explain(answer), _cause(answer)
        if cause == "PDU_SESSION_NOT_AVAILABLE":  # A 500, but a definite one.
            return Refused(reason)
        if answer.ok or answer.status >= 500:
            # Behind a gateway that has given up, the work may go on.
            return OutcomeUnknown(reason, is_over=answer.status not in (502, 504))
        if answer.status == 401:  # An operator can mend this, so it should not end commitments meanwhile.
            return Unavailable(f"the credentials were not accepted: {reason}")
        if answer.status < 400:
            return Unavailable(f"{reason}; redirects are not followed, so check the url")
        if answer.status == 408 or _is_throttled(answer):
            return Unavailable(reason)
        if "TEMPORAR" in cause:
            return NotYet(reason, answer.retry_after_s or _MAX_WAIT_S)
        return Conflict(reason) if answer.status == 409 else Refused(reason)

    def explain(self, answer: Answer) -> str:
        words = [text(answer.body, key) for key in ("message", "title", "detail")]
        words += (f"{text(each, 'param')} {text(each, 'reason')}" for each in objects(answer.body, "invalidParams"))
        words += map(_complaint, objects(answer.body, "detail"))
        said = f"{answer.status} {_cause(answer)}".strip() + "".join(f": {each}" for each in words if each)
        return f"the network answered {self.quotable(said)}"

    def quotable(self, said: str) -> str:
        """The network's own words, fit for a log or an event."""
        said = _CALLBACK_TOKEN.sub("[secret]", self._credentials.redacted(said))[:_MAX_REASON_CHARS]
        return "".join(each if each.isprintable() else " " for each in said)

    async def check_ciba(self) -> None:
        await self._credentials.check_ciba()

    async def aclose(self) -> None:
        await self.connections.close()
        await self._credentials.close()

    def _request(
        self, method: str, path: str, body: Json | None, query: Mapping[str, str] | None, token: str | None
    ) -> httpx.Request:
        headers = {
            "accept": "application/json, application/problem+json",
            "accept-encoding": "identity",
            "user-agent": "AF-capbroker",  # TS 29.500 has it begin with the kind of network function.
            "x-correlator": str(uuid4()),
            **self._credentials.headers(),
        }
        if token:
            headers["authorization"] = f"Bearer {token}"
        if method == "PATCH":
            headers["content-type"] = "application/merge-patch+json"
        return httpx.Request(method, self._root + path, params=query, json=body, headers=headers)

    async def _sit_out_pause(self) -> None:
        while (wait_s := self._paused_until - time.monotonic()) > 0:
            if wait_s > _MAX_WAIT_S:
                raise Unavailable(f"the network is overloaded; the next request is due in {wait_s:.0f} s")
            await asyncio.sleep(wait_s)

    def _pace(self, answer: Answer) -> None:
        """An overloaded server is left alone by every call, not only by the one that it told."""
        if _is_throttled(answer) or answer.status == 503:
            pause_s = max(answer.retry_after_s or 0, self._back_off_s * random.uniform(0.5, 1))
            self._paused_until = max(self._paused_until, time.monotonic() + pause_s)
            self._back_off_s = min(self._back_off_s * 2, _BACK_OFF_S[1])
        else:
            self._back_off_s = _BACK_OFF_S[0]


async def _send_traced(connections: Connections, request: httpx.Request) -> Answer:
    """Look-ups and forecasts belong to no command, and so to no trace. The URL is left out: it may name a device."""
    with current_span.get().call(request.method) as span:
        if span.traceparent:
            request.headers[TRACEPARENT] = span.traceparent
        span.note({"http.request.method": request.method, "server.address": request.url.host})
        answer = await connections.send(request)
        span.note({"http.response.status_code": answer.status}, str(answer.status) if answer.status >= 400 else None)
        return answer


def _complaint(detail: Json) -> str:
    """How servers that are built on FastAPI say which member they reject."""
    place = detail.get("loc")
    return f"{'.'.join(map(str, place)) if isinstance(place, list) else ''} {text(detail, 'msg')}".strip()


def _cause(answer: Answer) -> str:
    return text(answer.body, "cause") or text(answer.body, "code")


def _is_throttled(answer: Answer) -> bool:
    return answer.status == 429 and _cause(answer) != "QUOTA_EXCEEDED"
