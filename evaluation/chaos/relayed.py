"""The replicas with a relay on every link, so that a link can fall silent and the database's address can move."""

import asyncio
from collections.abc import Iterable
from contextlib import AsyncExitStack
from pathlib import Path

from capbroker.nats.context import OwnServer
from capbroker_runtime.bus.streams import LOG
from evaluation.chaos.load import Load
from evaluation.chaos.replicated import Replicated
from evaluation.chaos.schedule import Fault
from evaluation.chaos.set_up import Broken
from evaluation.rig.nats_cluster import SplittableCluster
from evaluation.rig.postgres_server import Standby
from evaluation.rig.relay import Relay


class Relayed(Replicated):
    nats: SplittableCluster

    def __init__(self, directory: Path) -> None:
        super().__init__(directory)
        self.nats = SplittableCluster(directory / "nats", durable=True)
        # By who connects, and to what.
        self._links: dict[tuple[str, str], list[Relay]] = {}

    @property
    def robots_url(self) -> str:
        return self._nats_url("client")

    @property
    def node_urls(self) -> list[str]:
        return [OwnServer(node.url) for node in self.nats.nodes.values()]

    async def _open(self, resources: AsyncExitStack) -> None:
        await self._link("client", "nats", (node.port for node in self.nats.nodes.values()), resources)
        await super()._open(resources)

    async def _addresses(self, name: str, resources: AsyncExitStack) -> tuple[str, str]:
        await self._link(name, "nats", (node.port for node in self.nats.nodes.values()), resources)
        [relay] = await self._link(name, "postgres", [self.postgres.port], resources)
        return self._nats_url(name), await self.witness.url_for(name, relay.port)

    async def _strike(self, fault: Fault, load: Load) -> None:
        match fault.kind, *fault.victims:
            case "silent", "client", peer:
                await self._silence("client", peer, load)
            case "silent", service, peer:
                await self._silence(await self._at_work(service), peer, load)
            case "split", _:
                await asyncio.gather(self._split(fault.lasts_s), load.probe())
            case "switchover", _:
                standby = await self._standby()
                await standby.switch_over()
                self._move_to(standby)
                await load.probe()
            case "promotion", _, *services:
                await self._promote_too_early([await self._at_work(each) for each in services], load)
            case _:
                await super()._strike(fault, load)

    async def _silence(self, name: str, peer: str, load: Load) -> None:
        """Nothing ends this fault. The connections stay silent, and their owner must make new ones."""
        relays = self._links[name, peer]
        before = sum(each.accepted for each in relays)
        for relay in relays:
            relay.silence()
        has_returned = self.until(lambda: sum(it.accepted for it in relays) > before, f"{name} made no new connection")
        await asyncio.gather(load.probe(), has_returned)

    async def _split(self, lasts_s: float) -> None:
        """The log's leader is cut off from the other nodes, and keeps its clients."""
        leader = await self.nats.leader(LOG)
        with self.nats.cut_off(leader):
            await asyncio.sleep(lasts_s)
            if await self.nats.hears_others(leader):
                raise Broken(f"{leader} has found a way round the split")

    async def _promote_too_early(self, dying: list[str], load: Load) -> None:
        """The standby lacks at least one admission. It is promoted at once, before its leases can lapse.

        A service that lives on writes its lost commits again. Those of a dying one must be rebuilt from the events.
        """
        standby = await self._standby()
        safe = len(load.verdicts)
        await standby.fall_behind()
        await self.admission(load, "the standby fell behind")
        await asyncio.gather(self.postgres.kill(), *(self.services[name].kill() for name in dying))
        await standby.promote()
        if dying:
            self.forgotten |= {command for command, _ in load.verdicts[safe:]}
        self._move_to(standby)
        await load.probe()
        for name in dying:
            await self.services[name].spawn()

    async def _standby(self) -> Standby:
        standby = Standby(self.postgres)
        await self._start_postgres(standby, self._resources)
        return standby

    def _move_to(self, primary: Standby) -> None:
        """As a change of DNS does: connections that are open stay where they are."""
        self.postgres, self.witness.url = primary, primary.url()
        for name in self.services:
            self._links[name, "postgres"][0].target = primary.port

    async def _link(self, name: str, peer: str, ports: Iterable[int], resources: AsyncExitStack) -> list[Relay]:
        self._links[name, peer] = [await resources.enter_async_context(Relay(port)) for port in ports]
        return self._links[name, peer]

    def _nats_url(self, name: str) -> str:
        return OwnServer(",".join(f"nats://127.0.0.1:{relay.port}" for relay in self._links[name, "nats"]))
