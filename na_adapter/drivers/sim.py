"""A simulated network, with the delays that the paper measured on a real one."""

import asyncio
from collections.abc import Collection, Sequence
from random import Random

from na_adapter.drivers.base import Driver, Host
from na_adapter.rules.session import Session
from na_adapter.settings import SimSettings

WARM_S = (0.062, 0.214)
COLD_S = (2.18, 2.31)


class SimDriver(Driver):
    def __init__(self, settings: SimSettings, host: Host, random: Random | None = None) -> None:
        super().__init__(host)
        self._settings = settings
        self._random = random or Random()
        # When each profile's install is, or was, complete, on the event loop's clock.
        self._installed_at: dict[str, float] = {}
        self.flows: dict[str, str] = {}

    def resume(self, session: Session, profiles: Collection[str]) -> None:
        # A real network would have outlived the adapter.
        self._installed_at |= dict.fromkeys(profiles, 0)
        if session.profile:
            self.flows[session.commitment_id] = session.profile

    async def prepare(self, session: Session, profiles: Collection[str]) -> None:
        await self._take_time(profiles)

    async def apply(self, session: Session, profile: str, fallbacks: Sequence[str]) -> None:
        await self._take_time([profile])
        self.flows[session.commitment_id] = session.profile = profile

    async def remove(self, session: Session) -> None:
        await self._take_time([])
        self.flows.pop(session.commitment_id, None)
        session.profile = None

    async def check(self) -> str:
        return "simulated"

    def lane(self, session: Session) -> str:
        return session.commitment_id  # Simulated flows do not disturb each other, even on one device.

    def loses_message(self) -> bool:
        return self._random.random() < self._settings.loss

    async def _take_time(self, profiles: Collection[str]) -> None:
        """A profile is cold until its first install is complete. Calls that need it meanwhile share that wait."""
        if self._settings.latency == "none":
            return
        now = asyncio.get_running_loop().time()
        cold = now + self._random.uniform(*COLD_S)
        installs = [self._installed_at.setdefault(profile, cold) for profile in profiles]
        await asyncio.sleep(max([now + self._random.uniform(*WARM_S), *installs]) - now)
