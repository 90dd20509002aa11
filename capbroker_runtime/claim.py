"""Keeps two services with different stores from doing one job. A store's copy, such as its backup, is another store.

A claim lasts only while its holder runs, so a service with another store may start once the old one has gone.
"""

import asyncio
import time
from contextlib import suppress
from math import inf

from msgspec import DecodeError, Struct, json
from nats.aio.msg import Msg

from capbroker.nats.connection import BUS_ERRORS, CannotStart
from capbroker_runtime.bus.bus import Bus

# Only a subscriber that stays silent, such as a frozen former owner, makes a start wait this long.
_ANSWER_S = 0.5
_REPEAT_S = 2.0


class _Claimed(Struct):
    holder: str
    # None while the claimant only asks.
    since: float | None = None

    @property
    def rank(self) -> tuple[float, str]:
        return self.since or inf, self.holder


class Claim:
    def __init__(self, bus: Bus, subject: str, holder: str, refusal: str) -> None:
        """Replicas on one store are one `holder`. Their leases decide between them."""
        self.subject = subject
        self._bus = bus
        self._own = _Claimed(holder)
        self._taken = CannotStart(refusal)

    async def check(self) -> None:
        """Raise if another holder is at work."""
        with suppress(*BUS_ERRORS):
            other = _read(await self._bus.request(self.subject, json.encode(self._own), _ANSWER_S))
            if other is None or other.holder != self._own.holder:
                raise self._taken

    async def make(self) -> None:
        await self.check()
        self._own.since = time.time()

    async def keep(self) -> None:
        """Two that began together, or while they could not hear each other, meet here."""
        while True:
            with suppress(*BUS_ERRORS):
                if self._bus.connection.is_connected:
                    await self._bus.connection.publish(self.subject, json.encode(self._own))
            await asyncio.sleep(_REPEAT_S)

    async def hear(self, message: Msg) -> None:
        """Raises in the one that began later."""
        own, other = self._own, _read(message.data)
        if message.reply:
            await self._bus.reply(message, json.encode(own))
        elif other and other.holder != own.holder and other.rank < own.rank:
            raise self._taken


def _read(body: bytes) -> _Claimed | None:
    try:
        return json.decode(body, type=_Claimed)
    except DecodeError:
        return None
