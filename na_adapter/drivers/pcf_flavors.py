"""Where Open5GS and free5GC differ from the specification.

On both, a PATCH can leave the old rule in place, so a switch replaces the session. Neither reads the alternatives.
"""

import re
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from capbroker_runtime import clock
from na_adapter.drivers.base import Host
from na_adapter.drivers.holdings import Holdings, Qos, Resource
from na_adapter.drivers.pcf import PcfDriver
from na_adapter.drivers.threegpp import filters
from na_adapter.rules.session import Refused, Session, Unavailable
from na_adapter.settings import DomainSettings, PcfSettings
from na_adapter.transport.documents import Json, text

# Open5GS names the SUPI and the PDU session at the head of an error.
_OWNER = re.compile(r"\[([^\[\]]+:[0-9]+)\]")
# It removes a terminated session by itself, and aborts if a delete meets it doing so.
_TERMINATION_S = 2.0


class _ReplacingDriver(PcfDriver):
    async def _change(self, session: Session, resource: Resource, qos: Qos) -> bool:
        return False

    def _serves(self, resource: Resource, qos: Qos) -> bool:
        return resource.qos.profile == qos.profile

    def _alternatives(self, qos: Qos) -> dict[str, str]:
        return {}


class Free5gcDriver(_ReplacingDriver):
    shares_rules = True
    # It makes a rule of each pair, with the whole rate.
    max_port_pairs = 1

    def _hear_guarantees(self, resource: Resource, reports: list[Json]) -> None:
        """Its QOS_NOTIF does not say which way things went. Taking it for bad news can cost a step down, no more."""
        super()._hear_guarantees(resource, reports or [{"notifType": "NOT_GUARANTEED"}])


class Open5gsDriver(_ReplacingDriver):
    """Its IDs are small numbers that start again after a restart, and it has no GET to show whose a session is."""

    makes_before_break = True
    # A rule holds 15 filters.
    max_port_pairs = 7
    # It aborts if a delete is repeated while it waits for the SMF, which it does for up to 10 s.
    delete_pause_s = 12.0

    def __init__(self, settings: PcfSettings, domain: DomainSettings, host: Host) -> None:
        super().__init__(settings, domain, host)
        self._hears_allocations = False
        # For each ID, the resource of ours that was given it last.
        self._holders: dict[str | None, Resource] = {}

    def resume(self, session: Session, profiles: Collection[str]) -> None:
        super().resume(session, profiles)
        for resource in Holdings.of(session).resources:
            self._claim(resource)

    async def _create(self, session: Session, resource: Resource) -> None:
        await super()._create(session, resource)
        self._claim(resource)
        with suppress(Refused, Unavailable):  # The next look-up tries again.
            await self._read(session, resource)

    async def _read(self, session: Session, resource: Resource) -> bool:
        """An empty patch changes nothing, and the error that it earns names the session's owner."""
        if resource.is_reassigned:
            return False
        answer = await self.api.call("PATCH", self._path(resource), {"ascReqData": {}})
        if self._is_gone(answer):
            return False
        if answer.status != 400 and not answer.ok:
            raise self.api.error(answer)
        owner = found[1] if (found := _OWNER.match(text(answer.body, "title"))) else None
        if owner and resource.owner:
            return owner == resource.owner
        if self._has_not_restarted(resource):
            resource.owner = owner
            return True
        self._report_leak(session, resource, "the PCF may have restarted, and does not say whose the session is now")
        return False

    async def _needs_delete(self, session: Session, resource: Resource) -> bool:
        return await self._read(session, resource)

    def _hear(self, resource: Resource, suffix: str, body: Any) -> None:
        was_ended = resource.status == "ended"
        super()._hear(resource, suffix, body)
        if resource.status == "ended" and not was_ended:
            resource.no_delete_before = max(resource.no_delete_before, clock.now() + _TERMINATION_S)

    def _drop(self, session: Session, resource: Resource) -> None:
        super()._drop(session, resource)
        if self._holders.get(resource.id) is resource:
            del self._holders[resource.id]

    def _claim(self, resource: Resource) -> None:
        """Two flows of one device have the same owner, so only we can tell that an ID has passed between them."""
        if resource.id and (holder := self._holders.setdefault(resource.id, resource)) is not resource:
            older, self._holders[resource.id] = sorted([holder, resource], key=lambda each: each.asked_at)
            older.is_reassigned = True

    def _rate_members(self, session: Session, qos: Qos, shares: int = 1) -> Json:
        """It multiplies the rates by the number of filters in each direction."""
        return super()._rate_members(session, qos, len(filters(session)))


FLAVORS: dict[str, type[PcfDriver]] = {"standard": PcfDriver, "open5gs": Open5gsDriver, "free5gc": Free5gcDriver}
