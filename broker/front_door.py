"""The Broker's requests. A command on `qos.api` enters the same log as one on `qos.cmd`, and waits for its verdict."""

import asyncio

from nats import micro
from nats.aio.msg import Msg
from nats.micro.request import Request

from broker import wire
from broker.callers import Callers
from broker.envelope_watch import EnvelopeWatch
from broker.intake import CALLER_HEADER, read_verb
from broker.queries import Queries
from broker.state_synchronizer import StateSynchronizer
from broker.step import Components
from capbroker import __version__
from capbroker.bus import Bus
from capbroker.database import StoreError
from capbroker.headers import Headers
from capbroker.logs import log
from capbroker.tasks import Tasks
from schemas import subjects
from schemas.commands import Empty, HistoryQuery, ListQuery, Verb
from schemas.commitment import Verdict
from schemas.decoding import check_size, decode
from schemas.errors import Code, Refusal

# Past the first, no new work is taken, but what frees the network still is. Past the second, nothing is.
_MAX_WAITING_FOR_SUBMIT = 4096
_MAX_WAITING = 16384
# Beyond the longest deadline, for the time that a command may spend in the log.
_MARGIN_S = 10.0

_ENDPOINTS = {
    "api": (
        "qos.api.>",
        "qos.api.<agent>.<key>.<submit|start|phase|adapt|done|abort|get|history>, qos.api.<agent>.list",
    ),
    "admin": ("qos.admin.>", "qos.admin.list, qos.admin.sync"),
    "query": ("qos.query.>", "qos.query.envelope.<domain>"),
}


class FrontDoor:
    def __init__(
        self,
        bus: Bus,
        tasks: Tasks,
        components: Components,
        callers: Callers,
        queries: Queries,
        envelopes: EnvelopeWatch,
        synchronizer: StateSynchronizer,
    ) -> None:
        self._bus = bus
        self._tasks = tasks
        self._validator = components.envelopes
        self._callers = callers
        self._queries = queries
        self._envelopes = envelopes
        self._synchronizer = synchronizer
        self._patience_s = (
            max(components.settings.admission_timeout_s, components.settings.recovery_timeout_s) + _MARGIN_S
        )
        self._in_progress = 0

    async def open(self) -> None:
        description = "Capability Broker: QoS commitments for multi-phase workflows"
        service = await micro.add_service(
            self._bus.connection, name="capbroker", version=__version__, description=description
        )
        for name, (subject, usage) in _ENDPOINTS.items():
            await service.add_endpoint(name=name, subject=subject, handler=self._receive, metadata={"usage": usage})
        await self._bus.connection.flush()

    async def _receive(self, request: Request) -> None:
        # An endpoint takes one request at a time, and its own `respond` has none of the guards of ours.
        self._tasks.spawn(self._serve(request._msg))

    async def _serve(self, message: Msg) -> None:
        self._in_progress += 1
        try:
            answer = await self._route(message)
        except Refusal as refusal:
            answer = _refusal(refusal)
        except asyncio.CancelledError:
            await self._bus.reply(message, _refusal(_unavailable("the Broker is stopping")))
            raise
        except StoreError as error:
            answer = _refusal(_unavailable(f"the Broker's store is failing ({error})"))
        except Exception:
            log.exception("failed on a request", subject=message.subject[:256])
            answer = _refusal(Refusal(Code.UNAVAILABLE, "the Broker failed on this request; see its log"))
        finally:
            self._in_progress -= 1
        await self._bus.reply(message, answer)

    async def _route(self, message: Msg) -> bytes:
        tokens, body = message.subject.split(".")[1:], message.data
        if self._in_progress > (_MAX_WAITING_FOR_SUBMIT if tokens[-1] == Verb.SUBMIT else _MAX_WAITING):
            raise Refusal(
                Code.OVERLOADED, "the Broker has too many requests waiting; try again shortly", retryable=True
            )
        headers = Headers.read(message.headers)
        match tokens:
            case ["api", agent, key, "get"]:
                decode(Empty, body)
                return await self._queries.get(subjects.commitment_id(agent, key))
            case ["api", agent, key, "history"]:
                return await self._queries.history(subjects.commitment_id(agent, key), decode(HistoryQuery, body))
            case ["api", agent, key, verb]:
                return await self._command(subjects.commitment_id(agent, key), read_verb(verb), body, headers)
            case ["api", agent, "list"]:
                return await self._queries.list(subjects.token(agent, "agent"), decode(ListQuery, body))
            case ["admin", "list"]:
                return await self._queries.list(None, decode(ListQuery, body))
            case ["admin", "sync"]:
                decode(Empty, body)
                return (await self._synchronizer.synchronize()).encode()
            case ["query", "envelope", domain]:
                return await self._envelope(subjects.token(domain, "domain"))
        raise Refusal(Code.INVALID_REQUEST, f"subject: is none of {_ENDPOINTS[tokens[0]][1]}")

    async def _command(self, commitment_id: str, verb: Verb, body: bytes, headers: Headers) -> bytes:
        check_size(body)
        with self._callers.wait(commitment_id) as (caller, verdict):
            # No `Nats-Msg-Id`: a retry must reach the idempotency table, which alone can answer it.
            forwarded = headers.write() | {CALLER_HEADER: caller}
            receipt = await self._bus.append(subjects.command(commitment_id, verb), body, forwarded)
            # The stream's answer comes before the verdict, unless it is lost.
            if (failure := await receipt) and not verdict.done():
                raise _unavailable(f"the log did not confirm the command ({failure})")
            try:
                async with asyncio.timeout(self._patience_s):
                    return wire.encode(await verdict)
            except TimeoutError:
                raise _unavailable("there is no verdict yet") from None

    async def _envelope(self, domain: str) -> bytes:
        await self._envelopes.tail.caught_up()
        if domain not in self._envelopes.published:
            raise self._validator.why_not_fresh(domain)
        return self._envelopes.published[domain]


def _unavailable(cause: str) -> Refusal:
    return Refusal(
        Code.UNAVAILABLE, f"{cause}; the outcome is unknown, so repeat it with its Request-Id", retryable=True
    )


def _refusal(refusal: Refusal) -> bytes:
    return Verdict.refusing(refusal).encode()
