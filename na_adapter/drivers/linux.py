"""A Linux gateway, which gives each flow an HTB class on each of two interfaces.

Every change begins by reading the kernel, and sends only the commands that close the gap. So a restart sends none.
A session stores the number of its class, and the profile that it is meant to be on.
"""

import asyncio
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import AsyncExitStack, suppress
from math import inf

from capbroker.nats.connection import CannotStart
from capbroker_runtime.telemetry.logs import log
from na_adapter.drivers.base import Driver, Host
from na_adapter.drivers.linux_filters import matches, require_matchable
from na_adapter.drivers.linux_htb import FLOWS, LINK, Share, Tree, bits_per_second, link_rate
from na_adapter.drivers.linux_tc import Tc
from na_adapter.rules.overlaps import share_traffic
from na_adapter.rules.session import Refused, Report, Session, Unavailable
from na_adapter.settings import DOWNLINK, UPLINK, DomainSettings, LinuxSettings
from na_adapter.transport.listeners import Listeners

_FOLLOW_S = 0.1
# One reading serves all look-ups that come within this time.
_FRESH_S = 0.5
# A class that somebody has deleted or changed is left this long for the State Synchronizer to mend. Then it is lost.
_REPAIR_S = 15.0

# For each of the two resources, the tree that carries it.
_Trees = dict[str, Tree]


class LinuxDriver(Driver):
    def __init__(self, settings: LinuxSettings, domain: DomainSettings, host: Host) -> None:
        super().__init__(host)
        self._tc = Tc(settings.timeout_s)
        self._interfaces = {UPLINK: settings.uplink, DOWNLINK: settings.downlink}
        self._poll_s = settings.poll_s
        self._profiles = domain.network_profiles
        self._compute_only = domain.compute_only
        self._configured = domain.capacity
        self._capacity: Callable[[str], float] | None = None
        self._classes: set[int] = set()
        self._missing_since: dict[str, float] = {}
        self._turn = asyncio.Lock()
        self._trees: _Trees = {}
        self._read_at = -inf

    async def open(self, listeners: Listeners, resources: AsyncExitStack) -> None:
        try:
            await self._write([each for item in (await self._read_usable()).items() for each in self._trunk(*item)])
        except (Refused, Unavailable) as error:
            raise CannotStart(str(error)) from None

    async def check(self) -> str:
        trees = await self._read_usable()
        found = [
            f"{tree.interface} is shaped to {tree.rates[LINK][0] / 1e6:g} Mbit/s (flows: {len(tree.flows)})"
            if LINK in tree.rates
            else f"{tree.interface} is free to be shaped"
            for tree in trees.values()
        ]
        if not (any(tree.filters for tree in trees.values()) or await self._tc.try_kernel()):
            found.append("whether the kernel has HTB shows only at the start, as no namespace may be made to try it")
        return "; ".join(found)

    async def follow_capacity(self, amount_now: Callable[[str], float]) -> None:
        """Also rebuilds a trunk that somebody has removed, and deletes the classes that no session has."""
        self._capacity = amount_now
        followed, due_at, trouble = None, 0.0, None
        while True:
            amounts = [amount_now(each) for each in self._interfaces]
            if amounts != followed or time.monotonic() >= due_at:
                followed, due_at = amounts, time.monotonic() + self._poll_s
                try:
                    await self._keep_up()
                    trouble = None
                except (Refused, Unavailable) as error:
                    if trouble != (trouble := str(error)):
                        log.warning("cannot shape a link", reason=trouble)
            await asyncio.sleep(_FOLLOW_S)

    def resume(self, session: Session, profiles: Collection[str]) -> None:
        if "class" in session.state:
            self._classes.add(session.state["class"])

    async def prepare(self, session: Session, profiles: Collection[str]) -> None:
        require_matchable(session)

    async def apply(self, session: Session, profile: str, fallbacks: Sequence[str]) -> None:
        if "class" not in session.state:
            if (number := next((each for each in FLOWS if each not in self._classes), None)) is None:
                raise Refused(f"the gateway carries its limit of {len(FLOWS)} flows")
            self._classes.add(number)
            session.state["class"] = number
            await self.host.save(session)
        try:
            await self._put(session, profile)
        except Refused:
            with suppress(Refused, Unavailable):  # One interface may have taken the change.
                await self._put(session, session.state.get("applied"))
            raise
        session.state["applied"] = profile
        self._missing_since.pop(session.commitment_id, None)

    async def remove(self, session: Session) -> None:
        if "class" in session.state:
            session.state.pop("applied", None)
            await self._put(session, None)
            number = session.state.pop("class")
            await self.host.save(session)  # Else a crash could leave two sessions with one number.
            self._classes.discard(number)
        self._missing_since.pop(session.commitment_id, None)

    async def look_up(self, session: Session) -> Report | None:
        if "class" not in session.state:
            return None
        async with self._turn:
            trees = self._trees if time.monotonic() < self._read_at + _FRESH_S else await self._read()
        applied: str | None = session.state.get("applied")
        self._note_in_force(session, trees, applied)
        if applied is None or session.profile == applied:
            self._missing_since.pop(session.commitment_id, None)
            return None
        reason = self._obstacle(trees, applied)
        since = self._missing_since.setdefault(session.commitment_id, time.monotonic())
        if not reason and time.monotonic() < since + _REPAIR_S:
            return None
        del session.state["applied"]
        return Report("lost", applied, reason or "the flow's class on the gateway was deleted or changed")

    def next_look_s(self, session: Session) -> float | None:
        return self._poll_s

    def overlaps(self, session: Session, other: Session) -> bool:
        return share_traffic(session, other, by_protocol=True)

    async def _put(self, session: Session, profile: str | None) -> None:
        number = session.state["class"]
        async with self._turn:
            trees = await self._read()
            self._note_in_force(session, trees, session.state.get("applied"))
            if obstacle := self._obstacle(trees, profile):
                raise Unavailable(obstacle)
            commands: list[str] = []
            for resource, tree in trees.items():
                share = self._share(session, profile, resource)
                if not tree.obstacle:
                    rates = {each: rate for each, (rate, _) in tree.rates.items()}
                    commands += self._trunk(resource, tree, rates | {number: share.rate_bps if share else 0})
                    commands += tree.commands(number, share)
            try:
                await self._write(commands)
            except (Refused, Unavailable):
                session.profile = None
                with suppress(Refused, Unavailable):
                    self._note_in_force(session, await self._read(), session.state.get("applied"))
                raise
        session.profile, session.confirmed = profile, profile not in self._compute_only

    async def _keep_up(self) -> None:
        async with self._turn:
            trees, commands = await self._read(), []
            for resource, tree in trees.items():
                if not tree.obstacle:
                    commands += self._trunk(resource, tree)
            # Last, so that one which the kernel will not delete holds up no change of capacity.
            for tree in trees.values():
                commands += [each for stray in tree.flows - self._classes for each in tree.commands(stray, None)]
            await self._write(commands)
        for tree in trees.values():
            if tree.obstacle:
                raise Unavailable(tree.obstacle)

    def _trunk(self, resource: str, tree: Tree, rates: dict[int, int] | None = None) -> list[str]:
        """`rates` are those of the classes, where they are about to change."""
        rates = rates or {each: rate for each, (rate, _) in tree.rates.items()}
        if self._capacity is None and LINK in rates:  # A restart leaves the link alone until the capacity is known.
            return [*tree.trunk_commands(rates[LINK])]
        capacity = self._capacity(resource) if self._capacity else self._configured[resource]
        return [*tree.trunk_commands(link_rate(capacity, sum(rates.get(each, 0) for each in self._classes)))]

    def _share(self, session: Session, profile: str | None, resource: str) -> Share | None:
        if not (session.device and (mbps := self._rate_mbps(profile, resource))):
            return None
        packets = matches(session.device, session.server, is_uplink=resource == UPLINK)
        return Share(bits_per_second(mbps), frozenset(packets))

    def _rate_mbps(self, profile: str | None, resource: str) -> float:
        return self._profiles.get(profile or "", {}).get(resource, 0)

    def _obstacle(self, trees: _Trees, profile: str | None) -> str | None:
        needed = (tree for resource, tree in trees.items() if self._rate_mbps(profile, resource))
        return next((tree.obstacle for tree in needed if tree.obstacle), None)

    def _note_in_force(self, session: Session, trees: _Trees, expected: str | None) -> None:
        """Profiles may have the same rates, so the expected one is tried first."""

        def is_held(profile: str) -> bool:
            number = session.state["class"]
            return all(tree.holds(number, self._share(session, profile, each)) for each, tree in trees.items())

        known = [expected] if expected and (expected in self._profiles or expected in self._compute_only) else []
        session.profile = next(filter(is_held, [*known, *self._profiles]), None)
        session.confirmed = session.profile not in self._compute_only

    async def _read_usable(self) -> _Trees:
        trees = await self._read()
        for tree in trees.values():
            if tree.obstacle:
                raise Unavailable(tree.obstacle)
        await self._tc.require_right(self._interfaces[UPLINK])
        return trees

    async def _read(self) -> _Trees:
        self._trees = {resource: await self._tc.read(each) for resource, each in self._interfaces.items()}
        self._read_at = time.monotonic()
        return self._trees

    async def _write(self, commands: list[str]) -> None:
        if commands:
            self.host.require_term()
            self._read_at = -inf
            await self._tc.run(commands)
