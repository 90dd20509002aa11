"""Three real nats-servers on loopback, as one JetStream cluster."""

import asyncio
import json
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from secrets import token_hex
from typing import Self

from nats.js.api import StreamConfig

from capbroker.nats.connection import BUS_ERRORS, connect
from capbroker.nats.context import OwnServer
from capbroker_cli.hosting.nats_server import NatsServer
from evaluation.rig.ports import lasting_port

_PATIENCE_S = 120


class NatsCluster:
    """`async with` returns once it takes streams of three replicas. Each of `nodes` can be stopped and started.

    A `durable` one syncs each message before it acknowledges it.
    """

    def __init__(self, directory: Path, durable: bool = False) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        addresses = {f"nats-{number}": f"127.0.0.1:{lasting_port()}" for number in (1, 2, 3)}
        cluster = {"name": f"qos-{token_hex(4)}", "routes": [f"nats://{each}" for each in addresses.values()]}
        self.nodes: dict[str, NatsServer] = {}
        for name, address in addresses.items():
            settings = {
                "server_name": name,
                "cluster": cluster | {"listen": address},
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
            for node in self.nodes.values():
                await resources.enter_async_context(node)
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
