"""What every experiment runs on: a nats-server, the real services with SQLite files, and a client."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from broker.model.settings import BrokerSettings
from broker.service import Broker
from capbroker import Client
from capbroker.nats.connection import connect
from capbroker_cli.hosting.nats_server import NatsServer
from capbroker_runtime.service import Service
from capbroker_schemas.limits import MAX_DURATION_S
from capbroker_schemas.trajectory import Trajectory
from evaluation.rig.agent import Agent
from na_adapter.service import Adapter
from na_adapter.settings import DomainSettings, SimSettings

DOMAIN = "default"
# The phases outlast any run, so that no deadline and no overrun joins in.
TRAJECTORY = Trajectory.model_validate(
    {
        "workflow_id": "weld-inspection",
        "device": {"ipv4": "10.45.0.2"},
        "phases": [
            {"name": "approach", "profile": "telemetry", "duration_s": 3600},
            {"name": "inspect", "profile": "video-4k", "duration_s": 3600, "fallbacks": [{"profile": "video-hd"}]},
        ],
    }
)
NO_PERIODIC_PASS = BrokerSettings(sync_interval_s=MAX_DURATION_S)

# Ends a run that hangs, and measures nothing.
_PATIENCE_S = 900


@dataclass(frozen=True)
class Rig:
    url: str
    directory: Path
    client: Client
    agent: Agent

    @property
    def broker_store(self) -> Path:
        return self.directory / "broker.db"

    @property
    def adapter_store(self) -> Path:
        return self.directory / "adapter.db"

    def broker(self, settings: BrokerSettings) -> Broker:
        return Broker(self.url, str(self.broker_store), settings, [DOMAIN])

    def adapter(self, latency: Literal["measured", "none"] = "none") -> Adapter:
        return roomy_adapter(self.url, self.adapter_store, latency)

    async def settled(self) -> None:
        """Return once the Broker waits for no answer from the network."""
        unanswered = "SELECT 1 FROM commitments WHERE due_at IS NOT NULL AND NOT (in_step OR awaits_envelope) LIMIT 1"
        while await asyncio.to_thread(query, self.broker_store, unanswered):
            await asyncio.sleep(0.02)


@asynccontextmanager
async def open_rig() -> AsyncIterator[Rig]:
    async with asyncio.timeout(_PATIENCE_S), AsyncExitStack() as stack:
        directory = Path(stack.enter_context(TemporaryDirectory(prefix="capbroker-evaluation-")))
        nats = await stack.enter_async_context(NatsServer(directory / "nats"))
        client = await stack.enter_async_context(Client(nats.url, timeout_s=_PATIENCE_S))
        connection = await connect(nats.url, "capbroker evaluation")
        stack.push_async_callback(connection.close)
        agent = Agent(client)
        await agent.listen(connection)
        yield Rig(nats.url, directory, client, agent)


def roomy_adapter(url: str, store: Path, latency: Literal["measured", "none"] = "none") -> Adapter:
    """The experiments are about consistency, so the network has room for everybody."""
    settings = DomainSettings(capacity={"uplink_mbps": 1e9, "downlink_mbps": 1e9}, sim=SimSettings(latency=latency))
    return Adapter(url, str(store), {DOMAIN: settings})


@asynccontextmanager
async def running(service: Service) -> AsyncIterator[None]:
    """A service that fails in the background ends the experiment with its error."""
    async with service, asyncio.TaskGroup() as group:
        watcher = group.create_task(service.watch())
        yield
        watcher.cancel()


def query(store: Path, sql: str) -> list[Any]:
    """Reads a store from outside, as an auditor would."""
    with closing(sqlite3.connect(store)) as connection:
        return connection.execute(sql).fetchall()
