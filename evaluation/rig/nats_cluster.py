"""Three real nats-servers on loopback, as one JetStream cluster."""

import asyncio
import json
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from itertools import permutations
from pathlib import Path
from secrets import token_hex
from typing import Any, Self

from nats.js.api import StreamConfig

from capbroker.nats.connection import BUS_ERRORS, connect
from capbroker.nats.context import OwnServer
from capbroker_cli.hosting.nats_server import NatsServer
from evaluation.rig.ports import lasting_port
from evaluation.rig.relay import Relay

_NAMES = ("nats-1", "nats-2", "nats-3")
_PATIENCE_S = 120


class NatsCluster:
    """`async with` returns once it takes streams of three replicas. Each of `nodes` can be stopped and started.

    A `durable` one syncs each message before it acknowledges it.
    """

    def __init__(self, directory: Path, durable: bool = False) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self._route_ports = {name: lasting_port() for name in _NAMES}
        cluster = {"name": f"qos-{token_hex(4)}"}
        self.nodes: dict[str, NatsServer] = {}
        for name, port in self._route_ports.items():
            settings = {
                "server_name": name,
                # As in deploy/nats. Otherwise a silent replica would draw its part of the requests for minutes.
                "ping_interval": "2s",
                "ping_max": 3,
                "cluster": cluster | {"listen": f"127.0.0.1:{port}"} | self._routing(name),
                "jetstream": {"sync_interval": "always"} if durable else {},
            }
            config = directory / f"{name}.conf"
            config.write_text(json.dumps(settings, indent=2))
            self.nodes[name] = NatsServer(directory / name, lasting_port(), config)

    @property
    def url(self) -> str:
        return OwnServer(",".join(node.url for node in self.nodes.values()))

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as resources:
            await self._start(resources)
            await self._formed()
            self._resources = resources.pop_all()
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._resources.aclose()

    async def leader(self, stream: str) -> str:
        """The name of the node that leads a stream, once every replica of it is up to date."""
        connection = await connect(self.url, "cluster")
        try:
            async with asyncio.timeout(_PATIENCE_S):
                while True:
                    with suppress(*BUS_ERRORS):
                        found = (await connection.jetstream(timeout=1).stream_info(stream)).cluster
                        if found and found.leader and all(each.current for each in found.replicas or ()):
                            return found.leader
                    await asyncio.sleep(0.1)
        finally:
            await connection.close()

    def _routing(self, name: str) -> dict[str, Any]:
        return {"routes": [f"nats://127.0.0.1:{port}" for port in self._route_ports.values()]}

    async def _start(self, resources: AsyncExitStack) -> None:
        for node in self.nodes.values():
            await resources.enter_async_context(node)

    async def _formed(self) -> None:
        connection = await connect(self.url, "cluster")
        jetstream = connection.jetstream(timeout=1)
        try:
            async with asyncio.timeout(_PATIENCE_S):
                while True:
                    with suppress(*BUS_ERRORS):
                        await jetstream.add_stream(StreamConfig(name="PROBE", num_replicas=len(self.nodes)))
                        await jetstream.delete_stream("PROBE")
                        return
                    await asyncio.sleep(0.1)
        finally:
            await connection.close()


class SplittableCluster(NatsCluster):
    """Each route runs through a relay. No node tells its clients of the others, so they keep to their own relays."""

    def __init__(self, directory: Path, durable: bool = False) -> None:
        # By the node that connects, and the one that it reaches.
        self._relays = {ends: Relay(0) for ends in permutations(_NAMES, 2)}
        # The nodes tell each other where to find a third. That address must lead nowhere, or it would pass a split.
        self._dead_end = Relay(0)
        self._dead_end.refuses = True
        super().__init__(directory, durable)
        for (_, reached), relay in self._relays.items():
            relay.target = self._route_ports[reached]

    @contextmanager
    def cut_off(self, name: str) -> Iterator[None]:
        """The node's routes fall silent, and it can make no new ones. Its clients stay connected."""
        relays = [relay for ends, relay in self._relays.items() if name in ends]
        for relay in relays:
            relay.refuses = True
            relay.silence()
        try:
            yield
        finally:
            for relay in relays:
                relay.refuses = False
                relay.cut()

    async def hears_others(self, name: str) -> bool:
        """Whether the node can reach JetStream's leader, which takes a majority."""
        connection = await connect(OwnServer(self.nodes[name].url), "cluster")
        try:
            await connection.jetstream(timeout=1).streams_info()
        except BUS_ERRORS:
            return False
        finally:
            await connection.close()
        return True

    def _routing(self, name: str) -> dict[str, Any]:
        ports = [self._relays[name, each].port if each != name else port for each, port in self._route_ports.items()]
        routes = [f"nats://127.0.0.1:{port}" for port in ports]
        return {"routes": routes, "advertise": f"127.0.0.1:{self._dead_end.port}", "no_advertise": True}

    async def _start(self, resources: AsyncExitStack) -> None:
        for relay in (*self._relays.values(), self._dead_end):
            await resources.enter_async_context(relay)
        await super()._start(resources)
