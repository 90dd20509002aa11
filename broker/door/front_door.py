"""The Broker's requests. A command on `qos.api` enters the same log as one on `qos.cmd`, and waits for its verdict."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress

from nats import micro
from nats.aio.msg import Msg
from nats.micro.request import Request
from nats.micro.service import EndpointStats

from broker.door.callers import Callers, unavailable
from broker.door.intake import read_verb
from broker.door.queries import Queries
from broker.door.replicas import Replicas
from broker.metrics import BrokerMetrics
from broker.model.record import Failure
from broker.model.settings import BrokerSettings
from capbroker import __version__
from capbroker.nats.connection import BUS_ERRORS
from capbroker.nats.headers import Headers
from capbroker.printable import printable
from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.errors import StoreError
from capbroker_runtime.tasks import Tasks
from capbroker_runtime.telemetry.logs import log
from capbroker_schemas import subjects
from capbroker_schemas.commands import Empty, HistoryQuery, ListQuery, Verb
from capbroker_schemas.commitment import Verdict
from capbroker_schemas.decoding import check_size, decode
from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal

# Past the first, no new work is taken, but what frees the network still is. Past the second, nothing is.
_MAX_WAITING_FOR_SUBMIT = 4096
_MAX_WAITING = 16384
# Nor is new work taken while a queue has built up in the log, since a `done` would have to wait behind it.
_MAX_QUEUED, _MAX_QUEUED_S = 256, 0.5
# Beyond the longest deadline, for the time that a command may spend in the log.
_MARGIN_S = 10.0
_CLOSE_S = 1.0

_ENDPOINTS = {
    "api": (
        "qos.api.>",
        "qos.api.<agent>.<key>.<submit|start|phase|adapt|amend|pause|resume|alive|done|abort|get|history>,"
        " qos.api.<agent>.list",
    ),
    "admin": ("qos.admin.>", "qos.admin.list, qos.admin.sync"),
    "query": ("qos.query.>", "qos.query.envelope.<domain>"),
}


class FrontDoor:
    def __init__(
        self,
        bus: Bus,
        tasks: Tasks,
        callers: Callers,
        queries: Queries,
        replicas: Replicas,
        metrics: BrokerMetrics,
        latest_envelope: Callable[[str], Awaitable[bytes]],
        reaches_store: Callable[[], bool],
    ) -> None:
        self._bus = bus
        self._tasks = tasks
        self._callers = callers
        self._queries = queries
        self._replicas = replicas
        self._metrics = metrics
        self._latest_envelope = latest_envelope
        self._reaches_store = reaches_store
        self._reading = 0
        # For each endpoint, how many requests were refused with each code, and the last refusal.
        self._refused = {name: Counter[str]() for name in _ENDPOINTS}
        self._last_refusal: dict[str, Failure] = {}
        self.on_refused: Callable[[Msg, Failure], None] = lambda request, failure: None
        callers.on_refused = self._note_refusal

    async def open(self, settings: BrokerSettings) -> None:
        patience_s = max(settings.admission_timeout_s, settings.recovery_timeout_s) + _MARGIN_S
        self._tasks.spawn(self._callers.keep_watch(patience_s, self._reaches_store))
        description = "Capability Broker: QoS commitments for multi-phase workflows"
        service = await micro.add_service(
            self._bus.connection,
            name="capbroker",
            version=__version__,
            description=description,
            stats_handler=self._stats,
        )
        for name, (subject, usage) in _ENDPOINTS.items():
            await service.add_endpoint(name=name, subject=subject, handler=self._receive, metadata={"usage": usage})
        await self._bus.connection.flush()

    async def close(self) -> None:
        """From now on requests go to the other replicas. Those that are on their way here still get an answer."""
        if self._bus.connection.is_connected:
            with suppress(*BUS_ERRORS):
                async with asyncio.timeout(_CLOSE_S):
                    await self._bus.connection.leave_queue_groups()

    async def _receive(self, request: Request) -> None:
        """Runs in the connection's read loop, so it waits for nothing."""
        message = request._msg  # The request's own `respond` has none of the guards of ours.
        tokens = message.subject.split(".")[1:]
        try:
            self._check_load(tokens[-1])
            headers = Headers.read(message.headers)
            match tokens:
                case ["api", agent, key, verb] if verb not in ("get", "history"):
                    commitment_id, verb = subjects.commitment_id(agent, key), read_verb(verb)
                    check_size(message.data)
                    if not self._reaches_store():
                        raise unavailable("the Broker cannot reach its store")
                    await self._callers.enter(message, commitment_id, verb, headers.write())
                case _:
                    self._tasks.spawn(self._serve(message, tokens))
        except Refusal as refusal:
            await self._bus.reply(message, self._refuse(message, refusal))

    def _check_load(self, verb: str) -> None:
        waiting = len(self._callers) + self._reading
        if waiting > _MAX_WAITING or (
            verb == Verb.SUBMIT
            and (waiting > _MAX_WAITING_FOR_SUBMIT or self._callers.are_behind(_MAX_QUEUED, _MAX_QUEUED_S))
        ):
            raise Refusal(
                Code.OVERLOADED, "the Broker has too many requests waiting; try again shortly", retryable=True
            )

    async def _serve(self, message: Msg, tokens: list[str]) -> None:
        self._reading += 1
        try:
            answer = await self._route(tokens, message.data)
        except Refusal as refusal:
            answer = self._refuse(message, refusal)
        except asyncio.CancelledError:
            await self._bus.reply(message, self._refuse(message, unavailable("the Broker is stopping")))
            raise
        except StoreError as error:
            answer = self._refuse(message, unavailable(f"the Broker's store is failing ({error})"))
        except Exception:
            log.exception("failed on a request", subject=message.subject[:256])
            answer = self._refuse(message, Refusal(Code.UNAVAILABLE, "the Broker failed on this request; see its log"))
        finally:
            self._reading -= 1
        await self._bus.reply(message, answer)

    def _route(self, tokens: list[str], body: bytes) -> Awaitable[bytes]:
        queries = self._queries
        match tokens:
            case ["api", agent, key, "get"]:
                decode(Empty, body)
                return queries.get(subjects.commitment_id(agent, key))
            case ["api", agent, key, "history"]:
                return queries.history(subjects.commitment_id(agent, key), decode(HistoryQuery, body))
            case ["api", agent, "list"]:
                return queries.list(subjects.token(agent, "agent"), decode(ListQuery, body))
            case ["admin", "list"]:
                return queries.list(None, decode(ListQuery, body))
            case ["admin", "sync"]:
                decode(Empty, body)
                return self._synchronize()
            case ["query", "envelope", domain]:
                return self._latest_envelope(subjects.token(domain, "domain"))
        raise Refusal(Code.INVALID_REQUEST, f"subject: is none of {_ENDPOINTS[tokens[0]][1]}")

    async def _synchronize(self) -> bytes:
        report = (await self._replicas.passes(new=True)).report
        assert report is not None
        return report.encode()

    def _refuse(self, request: Msg, refusal: Refusal) -> bytes:
        self._metrics.count_refusal(refusal.code)
        self._note_refusal(request, Failure.of(refusal))
        return Verdict.refusing(refusal).encode()

    def _note_refusal(self, request: Msg, failure: Failure) -> None:
        endpoint = request.subject.split(".", 2)[1]
        self._refused[endpoint][failure.code.value] += 1
        self._last_refusal[endpoint] = failure
        self.on_refused(request, failure)

    def _stats(self, stats: EndpointStats) -> dict[str, object]:
        """The library counts only what a handler raises, and a refusal is an ordinary reply."""
        stats.num_errors += self._refused[stats.name].total()
        if last := self._last_refusal.get(stats.name):
            stats.last_error = printable(f"{last.code}: {last.message}")
        return {"refusals": self._refused[stats.name]}
