"""The client's side of the bus: requests that are safe to retry, and subscriptions to events."""

import asyncio
import random
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar
from uuid import uuid4

from nats.aio.msg import Msg
from nats.errors import ConnectionClosedError, NoRespondersError
from pydantic import BaseModel
from pydantic_core import PydanticSerializationError, to_json

from capbroker.heartbeats import Heartbeats
from capbroker.nats.connection import BUS_ERRORS, CannotStart, Connection, Denied, NoAccess, connect
from capbroker.nats.headers import Headers
from capbroker_schemas import subjects
from capbroker_schemas.commitment import Event, Verdict
from capbroker_schemas.decoding import check_size, decode_unbounded
from capbroker_schemas.errors import Code
from capbroker_schemas.limits import MAX_VALUES
from capbroker_schemas.refusal import Refusal

M = TypeVar("M", bound=BaseModel)
Body = BaseModel | Mapping[str, Any] | bytes | None
# None says that events may have been missed.
Events = asyncio.Queue[Event | None]

# A repeat of an undecided request waits for the same verdict, so giving up on one attempt costs nothing.
# It is short, so that a request which is lost with a killed replica is still answered within 5 s.
_ATTEMPT_S = 3.0
_MAX_PAUSE_S = 1.0
# A page holds several commitments.
_MAX_REPLY_VALUES = 4 * MAX_VALUES
_MAX_QUEUED_EVENTS = 65536


class Caller:
    def __init__(self, url: str | None, timeout_s: float, retry: bool, context: str | None = None) -> None:
        self._url = url
        self._context = context
        self._timeout_s = timeout_s
        self._retry = retry
        self._connection: Connection | None = None
        self._listeners: dict[Events, None] = {}  # Ordered, so that a simulated run replays exactly.
        self.heartbeats = Heartbeats(self.once)

    async def open(self) -> None:
        try:
            self._connection = await connect(self._url, "capbroker client", self._changed, self._context)
        except CannotStart as error:
            raise Refusal(Code.UNAVAILABLE, str(error), retryable=not isinstance(error, NoAccess)) from None

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        try:
            await self.heartbeats.close()
        finally:
            if connection:
                await connection.close()

    @property
    def connection(self) -> Connection:
        if self._connection and self._connection.is_closed and self._connection.last_error:
            raise Refusal(Code.UNAVAILABLE, f"NATS closed the connection ({self._connection.last_error})")
        if self._connection is None or self._connection.is_closed:
            raise Refusal(
                Code.UNAVAILABLE, "the client is not connected; use it inside `async with Client() as client`"
            )
        return self._connection

    async def command(
        self,
        commitment_id: str,
        verb: str,
        body: Body = None,
        headers: Headers | None = None,
        longer_s: Callable[[], float] = lambda: 0,
    ) -> Verdict:
        """Every attempt carries one `Request-Id`, so the command is applied once however often it is sent."""
        headers = headers or Headers()
        sent = {subjects.REQUEST_ID: uuid4().hex} | Headers.read(headers.write()).write()
        subject = subjects.api(checked(commitment_id), subjects.token(verb, "verb"))
        return await self.ask(Verdict, subject, body, sent, longer_s=longer_s)

    async def once(self, commitment_id: str, verb: str, wait_s: float, body: Body = None) -> Verdict:
        """A single attempt, for what the client sends of its own accord."""
        subject = subjects.api(checked(commitment_id), verb)
        return await self._attempt(Verdict, subject, encode(body), None, min(wait_s, _ATTEMPT_S))

    async def leave_command(self, commitment_id: str, verb: str, body: Body) -> None:
        """Put a command in the log, for a Broker that is away."""
        with suppress(*BUS_ERRORS):
            await self.connection.request(subjects.command(commitment_id, verb), encode(body), _ATTEMPT_S)

    async def ask(
        self,
        model: type[M],
        subject: str,
        body: Body = None,
        headers: dict[str, str] | None = None,
        patient: bool = False,
        longer_s: Callable[[], float] = lambda: 0,
    ) -> M:
        """The answer as `model`. A refusal is raised, unless the model is `Verdict`, which can hold one.

        A `patient` request is not repeated for being slow, since a repeat would start its work anew.
        `longer_s` says how much to add to the time limit, which may grow during the wait.
        """
        payload = encode(body)
        clock = asyncio.get_running_loop().time
        deadline = clock() + self._timeout_s
        pause = 0.05
        while True:
            left_s = deadline + longer_s() - clock()
            wait_s = min(_ATTEMPT_S, left_s) if self._retry and not patient else left_s
            answer = await self._attempt(model, subject, payload, headers, wait_s)
            if not (self._retry and _worth_retrying(answer) and clock() + 2 * pause < deadline + longer_s()):
                break
            await asyncio.sleep(random.uniform(pause / 2, pause))
            pause = min(2 * pause, _MAX_PAUSE_S)
        if isinstance(answer, model):
            return answer
        raise refusal_of(Verdict.model_validate(answer))

    @asynccontextmanager
    async def listen(self, subject: str) -> AsyncIterator[Events]:
        events: Events = asyncio.Queue(_MAX_QUEUED_EVENTS)

        async def receive(message: Msg) -> None:
            with suppress(Refusal, asyncio.QueueFull):
                events.put_nowait(decode_unbounded(Event, message.data))

        try:
            subscription = await self.connection.subscribe(subject, cb=receive)
        except Denied as error:
            raise Refusal(Code.INVALID_REQUEST, str(error)) from None
        self._listeners[events] = None
        try:
            yield events
        finally:
            del self._listeners[events]
            with suppress(*BUS_ERRORS):
                await subscription.unsubscribe()

    async def _attempt(
        self, model: type[M], subject: str, payload: bytes, headers: dict[str, str] | None, wait_s: float
    ) -> M | Verdict:
        try:
            if not self.connection.is_connected:
                # nats-py would buffer the request, and might deliver it after its caller has given up.
                raise self.connection.refused or ConnectionClosedError
            reply = (await self.connection.request(subject, payload, wait_s, headers=headers)).data
        except Denied as error:
            return Verdict.refusing(Refusal(Code.INVALID_REQUEST, str(error)))
        except NoAccess as error:
            return _unavailable(str(error))
        except NoRespondersError:
            return _unavailable(f"nothing answers on {subject}; is its service running, and the name right?")
        except BUS_ERRORS as error:
            return _unavailable(f"no answer on {subject} ({error}); the outcome is unknown, so try again")
        try:
            return decode_unbounded(model, reply, _MAX_REPLY_VALUES)
        except Refusal:
            return decode_unbounded(Verdict, reply)

    def _changed(self, change: str) -> None:
        if change == "reconnected":
            for events in self._listeners:
                with suppress(asyncio.QueueFull):
                    events.put_nowait(None)


def checked(commitment_id: str) -> str:
    if not subjects.is_commitment_id(commitment_id):
        raise Refusal(
            Code.INVALID_REQUEST, f"{commitment_id[:140]!r} is no commitment ID; write <agent>.<key>, as robot-7.job-42"
        )
    return commitment_id


def refusal_of(verdict: Verdict) -> Refusal:
    error = verdict.error or Refusal(Code.UNAVAILABLE, "the answer does not follow the protocol").error
    refusal = Refusal(error.code, error.message, error.retryable)
    refusal.commitment = verdict.commitment
    refusal.options, refusal.earliest_start = error.options, error.earliest_start
    return refusal


def _worth_retrying(answer: BaseModel) -> bool:
    return isinstance(answer, Verdict) and answer.error is not None and answer.error.retryable


def _unavailable(message: str) -> Verdict:
    return Verdict.refusing(Refusal(Code.UNAVAILABLE, message, retryable=True))


def encode(body: Body) -> bytes:
    try:
        payload = b"" if body is None else body if isinstance(body, bytes) else to_json(body)
    except PydanticSerializationError as error:
        raise Refusal(Code.INVALID_REQUEST, f"body: cannot be written as JSON ({error})") from None
    check_size(payload)
    return payload
