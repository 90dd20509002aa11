"""What every stand-in has: a socket on loopback, a record of requests, faults on demand, and a way to call back."""

import asyncio
import json
import logging
import re
import socket
from collections import defaultdict, deque
from dataclasses import dataclass, field
from urllib.parse import parse_qsl

import httpx
from hypercorn.asyncio import serve
from hypercorn.config import Config
from starlette.applications import Starlette
from starlette.responses import JSONResponse, Response
from starlette.routing import Route


@dataclass
class Call:
    method: str
    path: str
    query: dict
    headers: dict
    raw: bytes
    operation: str | None = None

    @property
    def body(self):
        return json.loads(self.raw) if self.raw else None


@dataclass
class Fault:
    """The answer is `instead`, or else the true one once `gate` opens. The work is done `before` that, or `after`."""

    work: str | None
    instead: Response | None = None
    reached: asyncio.Event = field(default_factory=asyncio.Event)
    gate: asyncio.Event = field(default_factory=asyncio.Event)
    done: asyncio.Event = field(default_factory=asyncio.Event)
    # For one that does no work.
    answer: Response = field(default_factory=lambda: reply(500))


def reply(status, body=None, **headers):
    headers = {name.replace("_", "-"): str(value) for name, value in headers.items()}
    return Response(None, status, headers) if body is None else JSONResponse(body, status, headers)


def route(method, pattern, operation=None):
    def mark(handler):
        handler.route = method, re.compile(pattern), operation or handler.__name__
        return handler

    return mark


class Server:
    http2 = False

    def __init__(self, tls=None):
        self.calls = []
        self.faults = defaultdict(deque)
        # For each operation that is out of order, the answer that it gives for as long as it is listed here.
        self.broken = {}
        # The bearer tokens that it accepts, or None if it asks for none.
        self.tokens = None
        # It calls back only addresses that the test has set up.
        self.may_call = ()
        self.callback_tls = False
        self.callback_statuses = []
        self.most_at_once = self._at_once = 0
        self._tls = tls
        self._port = 0
        self._gates = []
        self._background = set()
        marked = (getattr(type(self), name) for name in dir(type(self)))
        self._routes = [(*each.route, each) for each in marked if hasattr(each, "route")]

    async def __aenter__(self):
        listener = socket.create_server(("127.0.0.1", self._port))
        self._port = listener.getsockname()[1]
        self.url = f"{'https' if self._tls else 'http'}://127.0.0.1:{self._port}"
        config = Config.from_mapping(
            bind=f"fd://{listener.detach()}",
            errorlog=logging.getLogger("hypercorn"),
            graceful_timeout=0.1,
            keep_alive_timeout=600,
            **self._tls or {},
        )
        methods = ["GET", "POST", "PUT", "PATCH", "DELETE"]
        app = Starlette(routes=[Route("/{path:path}", self._receive, methods=methods)])
        self._stop = asyncio.Event()
        self._serving = asyncio.create_task(serve(app, config, shutdown_trigger=self._stop.wait))
        return self

    async def __aexit__(self, *error):
        for gate in self._gates:
            gate.set()
        self._stop.set()
        await asyncio.gather(self._serving, return_exceptions=True)  # Connections that are cut off complain.
        await asyncio.gather(*self._background)

    def refuse(self, operation, response, times=1):
        self.faults[operation].extend(Fault(None, response) for _ in range(times))

    def garble(self, operation, status=500):
        """Carry out the next such call, and answer with an error."""
        self.faults[operation].append(Fault("before", reply(status)))

    def hold(self, operation, work="before"):
        fault = Fault(work)
        self.faults[operation].append(fault)
        self._gates.append(fault.gate)
        return fault

    def count(self, operation):
        return sum(call.operation == operation for call in self.calls)

    def later(self, work):
        self._background.add(asyncio.ensure_future(work))

    async def call_back(self, url, body, content_type="application/json"):
        if not url or not url.startswith(self.may_call):
            return None
        transport = httpx.AsyncHTTPTransport(verify=self.callback_tls, http1=not self.http2, http2=self.http2)
        async with httpx.AsyncClient(transport=transport, timeout=60, trust_env=False) as client:
            try:
                headers = {} if body is None else {"content-type": content_type}
                status = (await client.post(url, json=body, headers=headers)).status_code
            except httpx.TransportError:
                return None  # Nobody is listening, and no core tries again.
        self.callback_statuses.append(status)
        return status

    async def unknown(self, call):
        return Response("no such page", 404)

    async def _receive(self, request):
        if self.http2 and request.scope["http_version"] != "2":
            return reply(505)
        query = dict(parse_qsl(request.url.query))
        call = Call(request.method, request.url.path, query, dict(request.headers), await request.body())
        self.calls.append(call)
        shown = call.headers.get("authorization", "").removeprefix("Bearer ")
        if self.tokens is not None and shown not in self.tokens:
            return reply(401, {"status": 401, "code": "UNAUTHENTICATED", "message": f"{shown} is not valid"})
        for method, pattern, operation, handler in self._routes:
            if method == call.method and (found := pattern.fullmatch(call.path)):
                call.operation = operation
                self._at_once += 1
                self.most_at_once = max(self.most_at_once, self._at_once)
                try:
                    return await self._answer(operation, lambda: handler(self, call, *found.groups()))  # noqa: B023
                finally:
                    self._at_once -= 1
        return await self.unknown(call)

    async def _answer(self, operation, work):
        if operation in self.broken:
            return self.broken[operation]
        if not self.faults[operation]:
            return await work()
        fault = self.faults[operation].popleft()
        answer = await work() if fault.work == "before" else fault.answer
        fault.reached.set()
        if fault.instead:
            return fault.instead
        await fault.gate.wait()
        answer = await work() if fault.work == "after" else answer
        fault.done.set()
        return answer
