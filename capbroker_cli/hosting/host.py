"""What one process runs: services, perhaps the embedded NATS under them, and perhaps an HTTP port.

Each part is imported when it is started, since importing is most of the time that a restart takes.
"""

import asyncio
import errno
import gc
import os
import socket
import sys
from collections.abc import Coroutine
from contextlib import AsyncExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Self

from filelock import FileLock, Timeout

from capbroker.nats.connection import CannotStart
from capbroker_cli.hosting.nats_server import NatsServer, find_binary
from capbroker_cli.hosting.settings import Settings
from capbroker_runtime.service import Service
from capbroker_runtime.store.engines import database_at
from capbroker_runtime.tasks import Tasks
from capbroker_runtime.telemetry.metrics import scrape

if TYPE_CHECKING:
    from broker.service import Broker
    from capbroker_cli.console.routes import Console

_LOOPBACK = "127.0.0.1"
_BROKER_STORE = "broker.db"
_ADAPTER_STORE = "adapter.db"


class Host:
    """Leaving its `async with` stops all that it has started, last first."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._resources = AsyncExitStack()
        self._watchers = Tasks()
        self._services: list[Service] = []
        self._console: Console | None = None
        self._started = False

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        self._started = False
        await self._watchers.stop()
        await self._resources.aclose()

    async def start_http(self, port: int, address: str = _LOOPBACK, *, console: bool = False) -> str:
        from capbroker_cli.hosting.http_server import application, health_routes, metrics_route, read_token, serving

        token = read_token(address)
        public, guarded = health_routes(self._needs_restart, self._obstacle), [metrics_route(self._scrape)]
        if console:
            from capbroker_cli.console.routes import Console, page_routes

            self._console = Console()
            public += page_routes()
            guarded += self._console.data_routes()
        listener = _listen(port, "--http-port", address)
        url = f"http://{f'[{address}]' if ':' in address else address}:{listener.getsockname()[1]}"
        server = await self._resources.enter_async_context(serving(listener, application(public, guarded, token)))
        self._watchers.spawn(_watch_http(server))
        return url

    async def start_broker(self, nats_url: str, store: str) -> None:
        broker = self._broker(nats_url, store)
        await self._start(broker)
        if self._console:
            self._watchers.spawn(self._console.show(broker))

    async def start_adapter(self, nats_url: str, store: str) -> None:
        from na_adapter.service import Adapter

        shared = self._settings.broker
        streams = shared.retention_s, shared.stream_replicas, shared.stream_max_bytes
        await self._start(Adapter(nats_url, store, self._settings.domains, *streams))

    async def start_stack(self, data: Path, port: int, mqtt_port: int = 0) -> str:
        """NATS, the adapter, and then the Broker, which so finds an envelope at once. Returns the NATS URL."""
        if (self._settings.broker.stream_replicas or 1) > 1:
            raise CannotStart(
                "stream_replicas needs a cluster of that many nodes, and `up` runs one; remove the setting"
            )
        find_binary()
        with _listen(port, "--port"):
            _listen(mqtt_port, "--mqtt-port").close()
        await _check_stores(data)
        self._lock(data)
        nats = await self._resources.enter_async_context(NatsServer(data / "nats", port, mqtt_port=mqtt_port))
        self._watchers.spawn(nats.keep_writing())
        await self._broker(nats.url, str(data / _BROKER_STORE)).rehearse()  # Or the adapter would have written by then.
        await self.start_adapter(nats.url, str(data / _ADAPTER_STORE))
        await self.start_broker(nats.url, str(data / _BROKER_STORE))
        return nats.url

    async def supervise(self, work: Coroutine[object, object, None]) -> None:
        """Do the work, which starts what it needs. If any of that fails, now or later, raise its error instead."""
        await self._watchers.supervise(work)

    async def serve(self) -> None:
        """Count as ready from now on, and never return."""
        self.count_as_ready()
        await asyncio.Event().wait()

    def count_as_ready(self) -> None:
        self._started = True
        # What exists by now stays. Without this, the collector walks it again and again, and stalls the loop.
        gc.freeze()
        # A commit in SQLite's thread needs the GIL to begin and to end, and every verdict waits for that.
        sys.setswitchinterval(0.0005)

    def _broker(self, nats_url: str, store: str) -> "Broker":
        from broker.service import Broker

        return Broker(nats_url, store, self._settings.broker, self._settings.domains, self._settings.agents)

    async def _start(self, service: Service) -> None:
        self._services.append(await self._resources.enter_async_context(service))
        self._watchers.spawn(service.watch())

    async def _scrape(self) -> bytes:
        return await scrape([service.metrics for service in self._services])

    async def _obstacle(self) -> str | None:
        if not self._started:
            return "the service is starting or stopping"
        return next(filter(None, await asyncio.gather(*(each.health.obstacle() for each in self._services))), None)

    async def _needs_restart(self) -> bool:
        return self._watchers.has_failed or any([await each.health.needs_restart() for each in self._services])

    def _lock(self, data: Path) -> None:
        """nats-server takes no lock of its own, and two on one directory would corrupt it."""
        try:
            data.mkdir(parents=True, exist_ok=True)
            self._resources.enter_context(FileLock(data / "up.lock", timeout=1))
        except Timeout:
            raise CannotStart(f"{data} is in use by another `capbroker up`; stop it, or name another --data") from None
        except OSError as error:
            raise CannotStart(f"cannot keep data in {data}: {error.strerror}; name another --data") from None


def free_port() -> int:
    with socket.create_server((_LOOPBACK, 0)) as probe:
        return int(probe.getsockname()[1])


def _listen(port: int, option: str, address: str = _LOOPBACK) -> socket.socket:
    try:
        return socket.create_server((address, port), family=socket.AF_INET6 if ":" in address else socket.AF_INET)
    except OSError as error:
        if error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
            raise CannotStart(f"{address} is no address of this machine; choose another with --http-host") from None
        cause = os.strerror(error.errno or 0).lower()
        raise CannotStart(f"cannot listen on port {port}: {cause}; choose another with {option}") from None


async def _check_stores(data: Path) -> None:
    """Each service checks its own store, but by then NATS would have written to its own."""
    from broker.store.store_format import SCHEMA as BROKER_SCHEMA
    from na_adapter.store.store_format import SCHEMA as ADAPTER_SCHEMA

    for name, schema in (_BROKER_STORE, BROKER_SCHEMA), (_ADAPTER_STORE, ADAPTER_SCHEMA):
        if os.path.exists(data / name):
            await database_at(str(data / name), schema).glance()


async def _watch_http(server: asyncio.Task[None]) -> None:
    await asyncio.wait([server])
    raise CannotStart("the HTTP port has stopped serving")
