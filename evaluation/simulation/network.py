"""A 5G network that outlives the adapter, and that refuses, times out, degrades and drops flows by itself."""

import asyncio
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from random import Random

from evaluation.simulation.faults import Faults
from na_adapter.drivers.base import Driver, Host
from na_adapter.rules.session import Refused, Report, Session, Unavailable


@dataclass
class Flow:
    asked: str
    in_force: str
    fallbacks: Sequence[str]
    # The lowest that the radio has let it fall to. It may rise again at any time, with no act of the adapter.
    at_least: str


class Network:
    def __init__(self, random: Random, faults: Faults, on_call: Callable[[str, str | None], None]) -> None:
        self.random = random
        self.faults = faults
        self.on_call = on_call
        self.flows: dict[str, Flow] = {}

    def misbehave(self) -> None:
        if self.flows:
            commitment_id, flow = self.random.choice(list(self.flows.items()))
            if profile := self.random.choice([None, flow.asked, *flow.fallbacks]):
                flow.in_force = profile
                flow.at_least = max(profile, flow.at_least, key=[flow.asked, *flow.fallbacks].index)
            else:
                del self.flows[commitment_id]

    def heal(self) -> None:
        for flow in self.flows.values():
            flow.in_force = flow.asked


class NetworkDriver(Driver):
    def __init__(self, network: Network, host: Host) -> None:
        super().__init__(host)
        self._network = network

    def resume(self, session: Session, profiles: Collection[str]) -> None:
        pass

    async def check(self) -> str:
        return "simulated"

    async def prepare(self, session: Session, profiles: Collection[str]) -> None:
        self._network.on_call(session.commitment_id, None)
        await self._call(lambda: None, slow=True)

    async def apply(self, session: Session, profile: str, fallbacks: Sequence[str]) -> None:
        self._network.on_call(session.commitment_id, profile)
        await self.host.save(session)
        if self._network.faults.strike("network refusal"):
            flow = self._network.flows.get(session.commitment_id)
            session.profile = flow.in_force if flow else None
            raise Refused("not authorized")
        await self._call(
            lambda: self._network.flows.update({session.commitment_id: Flow(profile, profile, fallbacks, profile)})
        )
        session.profile = profile

    async def remove(self, session: Session) -> None:
        await self._call(lambda: self._network.flows.pop(session.commitment_id, None))

    def next_look_s(self, session: Session) -> float:
        return 2.0

    async def look_up(self, session: Session) -> Report | None:
        flow, before = self._network.flows.get(session.commitment_id), session.profile
        session.profile = flow.in_force if flow else None
        if before is None or session.profile == before:
            return None
        if flow is None:
            return Report("lost", before, "the session is gone")
        if flow.in_force == flow.asked:
            return Report("restored", flow.asked, "the guarantee is back")
        return Report("degraded", flow.asked, "the radio fell back", flow.in_force)

    async def _call(self, effect: Callable[[], object], slow: bool = False) -> None:
        random, times_out = self._network.random, self._network.faults.strike("network timeout")
        seconds = random.uniform(2.18, 2.31) if slow and random.random() < 0.2 else random.uniform(0.062, 0.214)
        await asyncio.sleep(seconds / 2)
        if not times_out or random.random() < 0.5:
            effect()
        await asyncio.sleep(seconds / 2)
        if times_out:
            raise Unavailable("no answer")
