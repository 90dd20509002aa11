"""The State Synchronizer: compares the store with what each Network Agent holds, and repairs the difference.

It changes nothing itself. A finding becomes a `Drift` input, which is dropped if the commitment has moved on since.
"""

import asyncio
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Annotated, Literal, TypeVar

from msgspec import Meta, Struct, json

from broker.model.inputs import Drift
from broker.rules.step import Components
from broker.store.commitment_repository import CommitmentRepository, Expectation
from broker.writer.notification_manager import NotificationManager
from capbroker.nats.connection import BUS_ERRORS
from capbroker_runtime import clock
from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.bus.streams import ALL_PARTITIONS, partition_of
from capbroker_runtime.store.database import persist
from capbroker_runtime.telemetry.logs import log
from capbroker_schemas import subjects
from capbroker_schemas.limits import MAX_PAGE_ITEMS
from capbroker_schemas.network import ReservationQuery
from capbroker_schemas.sync import DriftKind, Finding, SyncReport

T = TypeVar("T")

_ASK_TIMEOUT_S = 2.0
# Small steps, so that commands get their turn between them.
_COMPARE_CHUNK = 200
_REPAIR_CHUNK = 8
# A pass that nobody waits for rests after each step. That keeps it to a few percent of a core, however many are live.
_REST_S_EACH = 1e-4
_FINDINGS_LOGGED = 20


class Held(Struct, gc=False):
    """A `Reservation`. It is hidden from the garbage collector, whose walk over 100,000 would stall the Broker."""

    commitment_id: str
    policy_revision: Annotated[int, Meta(ge=0, lt=2**62)]
    status: Literal["reserved", "applied"]
    profile: str | None = None


class _Page(Struct):
    reservations: list[Held]
    next: str | None = None


def compare(expected: Expectation, held: Held | None, as_of: float) -> DriftKind | None:
    """`held` is what the Network Agent listed some time after `as_of`."""
    if not expected.in_step or expected.changed_at >= as_of:
        return None  # A command that is, or may have been, on its way is not drift.
    if expected.ended_at is not None:
        return "leaked" if held else None
    if held is None:
        return "missing"
    applied = (held.profile or expected.profile) if held.status == "applied" else None
    same_profile = applied == expected.profile and (held.status == "applied") == (applied is not None)
    # After a refusal, a Network Agent may list either the command that it accepted or the one that it refused.
    same_revision = expected.accepted_revision <= held.policy_revision <= expected.policy_revision
    return None if same_profile and same_revision else "different"


class StateSynchronizer:
    def __init__(
        self, bus: Bus, repository: CommitmentRepository, order: NotificationManager, components: Components
    ) -> None:
        self._bus = bus
        self._repository = repository
        self._order = order
        self._components = components
        self._one_pass_at_a_time = asyncio.Lock()
        self._waiting = 0
        self.last_pass: tuple[float, SyncReport] | None = None

    async def run(self) -> None:
        while True:
            await asyncio.sleep(self._components.settings.sync_interval_s)
            await self._make_pass()

    async def synchronize(self) -> SyncReport:
        """A pass at full speed. One that is under way speeds up too."""
        self._waiting += 1
        try:
            return await self._make_pass()
        finally:
            self._waiting -= 1

    async def _rest(self, after_so_many: int) -> None:
        if not self._waiting:
            await asyncio.sleep(after_so_many * _REST_S_EACH)

    async def _make_pass(self) -> SyncReport:
        checked, findings, unreachable = 0, [], []
        async with self._one_pass_at_a_time:
            for domain in self._components.envelopes.domains:
                as_of = clock.now()
                held = await self._reservations(domain)
                if held is None:
                    unreachable.append(domain)
                    continue
                count, drifts = await self._find_drift(domain, held, as_of)
                checked += count
                findings += await self._repair([drift for drift in drifts if drift.kind != "orphan"])
                findings += await self._handle_orphans([drift for drift in drifts if drift.kind == "orphan"])
        for finding in findings[:_FINDINGS_LOGGED]:
            log.warning("drift", **finding.model_dump(), of=len(findings))
        report = SyncReport(
            checked=checked, drift=len(findings), findings=findings[:MAX_PAGE_ITEMS], unreachable=unreachable
        )
        self.last_pass = clock.now(), report
        return report

    async def _reservations(self, domain: str) -> dict[str, Held] | None:
        """None unless the whole list came: a Network Agent that does not answer is not an empty one."""
        held: dict[str, Held] = {}
        asked: set[str | None] = set()
        after = None
        try:
            while after not in asked:
                asked.add(after)
                query = ReservationQuery(after=after).encode()
                reply = await self._bus.request(subjects.reservations(domain), query, _ASK_TIMEOUT_S)
                page = json.decode(reply, type=_Page)
                held.update((each.commitment_id, each) for each in self._own(page.reservations))
                if (after := page.next) is None:
                    return held
                await self._rest(len(page.reservations))
            reason = "its pages go in a circle"
        except (*BUS_ERRORS, ValueError, RecursionError) as error:
            reason = str(error)
        log.warning("a Network Agent did not list its reservations", domain=domain, reason=reason)
        return None

    def _own(self, listed: list[Held]) -> list[Held]:
        partitions = self._repository.partitions
        if partitions == ALL_PARTITIONS:
            return listed
        return [each for each in listed if partition_of(each.commitment_id) in partitions]

    async def _find_drift(self, domain: str, held: dict[str, Held], as_of: float) -> tuple[int, list[Drift]]:
        """Empties `held` as it goes, so that not even freeing it is one long step."""
        checked, drifts = 0, []

        def check(expectations: list[Expectation]) -> None:
            for expected in expectations:
                reservation = held.pop(expected.commitment_id, None)
                if kind := compare(expected, reservation, as_of):
                    revision = reservation.policy_revision if reservation else 0
                    drifts.append(Drift(expected.commitment_id, domain, kind, as_of, revision))

        async for live in self._repository.live(domain, _COMPARE_CHUNK):
            check(live)
            checked += len(live)
            await self._rest(len(live))
        checked += len(held)
        for ids in _chunks(list(held), _COMPARE_CHUNK):
            check(await persist(partial(self._repository.expectations, domain, ids)))
        drifts += (Drift(each, domain, "orphan", as_of, orphan.policy_revision) for each, orphan in held.items())
        return checked, drifts

    async def _repair(self, drifts: list[Drift]) -> list[Finding]:
        findings = []
        for chunk in _chunks(drifts, _REPAIR_CHUNK):
            began = time.monotonic()
            for drift, decision in zip(chunk, await self._order.apply(chunk), strict=True):
                finding = partial(Finding, commitment_id=drift.commitment_id, domain=drift.domain, kind=drift.kind)
                if drift.kind in ("leaked", "orphan") and decision.policies:
                    findings.append(finding(action="released"))
                elif decision.record:
                    findings.append(finding(action="resent" if decision.policies else "cap_change"))
            # Each repair comes back as a result. Without a pause, those would queue in the log ahead of commands.
            await asyncio.sleep(time.monotonic() - began)
        return findings

    async def _handle_orphans(self, orphans: list[Drift]) -> list[Finding]:
        """An orphan may carry a production line's traffic, so it goes only by choice, and after a second look."""
        confirmed = set()
        if orphans and self._components.settings.orphans == "release":
            again = await self._reservations(orphans[0].domain) or {}
            confirmed = {
                each
                for each in orphans
                if subjects.is_commitment_id(each.commitment_id)
                and (held := again.get(each.commitment_id))
                and held.policy_revision == each.network_revision
            }
        released = await self._repair([each for each in orphans if each in confirmed])
        return released + [
            Finding(commitment_id=each.commitment_id[:160], domain=each.domain, kind="orphan", action="reported")
            for each in orphans
            if each not in confirmed
        ]


def _chunks(items: Sequence[T], size: int) -> Iterator[Sequence[T]]:
    return (items[start : start + size] for start in range(0, len(items), size))
