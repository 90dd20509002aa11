"""What the drivers of real networks share: getting from whatever the network holds to what is wanted.

Every call begins by asking the network about each resource in the `Holdings`, and then closes the gap. So a retry,
a restart and a lost answer need no paths of their own. A callback only notes what it says on its resource. The
look-up that follows compares that with what was last reported, which makes repeats and late arrivals harmless.
"""

import asyncio
import time
from abc import abstractmethod
from collections.abc import Collection, Sequence
from contextlib import AsyncExitStack, suppress
from functools import partial
from secrets import token_urlsafe
from typing import Any
from urllib.parse import quote

from capbroker_runtime.tasks import wait_for
from capbroker_runtime.telemetry.logs import log
from na_adapter.drivers.base import Driver, Host
from na_adapter.drivers.holdings import Holdings, Qos, Resource
from na_adapter.rules.session import Refused, Report, Session, Unavailable
from na_adapter.settings import DomainSettings, NetworkSettings
from na_adapter.transport.api import Api, Conflict, NotYet
from na_adapter.transport.callbacks import Callbacks
from na_adapter.transport.connections import Answer, OutcomeUnknown
from na_adapter.transport.documents import text
from na_adapter.transport.listeners import Listeners

# A session that was just deleted may block its successor for a moment.
_CONFLICT_PAUSES_S = (0.2, 0.5, 1.0)
# A session that vanished without a word is left this long for the State Synchronizer to put back. Then it is lost.
_REPAIR_S = 15.0
# How long a create that an earlier owner left unanswered is watched for.
_STRAY_S = 600.0
# An error of 3GPP's or CAMARA's has at least one of these.
_PROBLEM_MEMBERS = ("cause", "code", "title", "detail", "status")


class RemoteDriver(Driver):
    # Where the API's resources are, under its root.
    collection: str
    # Whether a resource can be found by its token.
    can_search = True
    # Whether two resources for one flow can stand side by side, so that a switch leaves no gap.
    makes_before_break = False
    # Whether deleting one of two resources for one flow takes the other's rule with it.
    shares_rules = False

    def __init__(self, settings: NetworkSettings, api: Api, domain: DomainSettings, host: Host) -> None:
        super().__init__(host)
        self.api = api
        self._network = settings
        self._profiles = domain.network_profiles
        self._compute_only = domain.compute_only
        self._callbacks = Callbacks()
        self._waiting: dict[str, asyncio.Event] = {}

    @abstractmethod
    async def _create(self, session: Session, resource: Resource) -> None:
        """Ask for the resource, and note its ID."""

    @abstractmethod
    async def _read(self, session: Session, resource: Resource) -> bool:
        """Bring the resource up to date. False if the network no longer holds it."""

    @abstractmethod
    async def _delete(self, session: Session, resource: Resource) -> None: ...

    @abstractmethod
    async def _await_grant(self, session: Session, resource: Resource) -> None:
        """Give the network its time to say whether the resource is in force."""

    @abstractmethod
    def _hear(self, resource: Resource, suffix: str, body: Any) -> None:
        """Note what a callback says."""

    async def _search(self, session: Session, resource: Resource) -> None:
        """Note the ID of a resource whose create was not answered, if the network holds it."""

    async def _change(self, session: Session, resource: Resource, qos: Qos) -> bool:
        """False if the resource cannot be changed in place."""
        return False

    async def _keep_alive(self, session: Session, resource: Resource) -> None:
        """Called at each look-up for the resource in force."""

    def _serves(self, resource: Resource, qos: Qos) -> bool:
        return self._network.name_of(resource.qos.profile) == self._network.name_of(qos.profile)

    async def _intend(self, session: Session, qos: Qos) -> Resource:
        # Unguessable. In a callback's address, it ties what the network says to this resource.
        return Resource(token=f"cb-{token_urlsafe(18)}", qos=qos, asked_at=time.time())

    async def open(self, listeners: Listeners, resources: AsyncExitStack) -> None:
        resources.push_async_callback(self.aclose)
        if self._network.callbacks:
            await resources.enter_async_context(listeners.delivering(self._network.callbacks, self._callbacks))

    async def aclose(self) -> None:
        await self.api.aclose()

    def resume(self, session: Session, profiles: Collection[str]) -> None:
        for resource in Holdings.of(session).resources if session.state else ():
            self._listen(session, resource)
            if resource.id is None and resource.may_land:
                resource.watch_until = resource.watch_until or time.time() + _STRAY_S

    def expects_strays(self, session: Session) -> bool:
        return bool(session.state and Holdings.of(session).resources)

    async def apply(self, session: Session, profile: str, fallbacks: Sequence[str]) -> None:
        holdings, qos = (
            Holdings.of(session),
            Qos(profile, tuple(each for each in fallbacks if each not in self._compute_only)),
        )
        if holdings.postponed and holdings.postponed[0] == profile and time.time() < holdings.postponed[1]:
            raise Unavailable(f"the network has asked for time before {profile!r} is requested again")
        try:
            await self._put(session, qos)
            holdings.applied, holdings.told = qos, None
        except NotYet as error:
            holdings.postponed = profile, time.time() + error.wait_s
            await self._roll_back(session, qos)
            raise
        except Refused:
            await self._roll_back(session, qos)
            if holdings.in_force is None and not self._is_compute_only(holdings.applied):
                holdings.applied = None  # The refusal itself says that nothing is in force.
            raise
        finally:
            self._publish(session)

    async def remove(self, session: Session) -> None:
        Holdings.of(session).applied = None
        try:
            await self._withdraw(session)
        finally:
            self._publish(session)

    async def look_up(self, session: Session) -> Report | None:
        holdings = Holdings.of(session)
        try:
            if not session.is_open or self._is_compute_only(holdings.applied):
                await self._withdraw(session)
            elif not self._news(holdings):  # What a callback has said must not wait for the network.
                await self._update(session)
                if holdings.in_force and holdings.applied:
                    await self._keep_alive(session, holdings.in_force)
                if not self._news(holdings):
                    await self._tidy(session, holdings.in_force)
        finally:
            self._publish(session)
        if report := self._news(holdings):
            holdings.told = holdings.in_force.shortfall if holdings.in_force else None
            holdings.applied = None if report.kind == "lost" else holdings.applied
        return report

    def next_look_s(self, session: Session) -> float | None:
        holdings = Holdings.of(session)
        if self._news(holdings):
            return 0
        if holdings.in_force and holdings.in_force.extend_at:
            # An extension that is overdue has failed, and is tried again ever more slowly.
            return min(self._network.poll_s, abs(holdings.in_force.extend_at - time.time()) + 0.05)
        return self._network.poll_s

    def _news(self, holdings: Holdings) -> Report | None:
        if holdings.applied is None or self._is_compute_only(holdings.applied):
            return None
        about, resource = holdings.applied.profile, holdings.in_force
        if resource is None:
            is_overdue = holdings.missing_since and time.time() > holdings.missing_since + _REPAIR_S
            reason = holdings.loss or (is_overdue and "the session has vanished from the network")
            return Report("lost", about, reason) if reason else None
        if resource.qos.profile != about or resource.shortfall == holdings.told:
            return None
        if resource.shortfall is None:
            return Report("restored", about, f"the network guarantees {about!r} again")
        return Report("degraded", about, f"the network no longer guarantees {about!r}", resource.shortfall.fallback)

    def _publish(self, session: Session) -> None:
        """Make the session say what is in force."""
        holdings = Holdings.of(session)
        if resource := holdings.in_force:
            session.profile = (resource.shortfall and resource.shortfall.fallback) or resource.qos.profile
            session.confirmed = resource.status == "confirmed"
            holdings.loss = holdings.missing_since = None
        elif holdings.applied and self._is_compute_only(holdings.applied):
            session.profile, session.confirmed = holdings.applied.profile, False
            holdings.loss = holdings.missing_since = None
        else:
            session.profile, session.confirmed = None, True
            holdings.missing_since = holdings.missing_since or time.time()

    def _is_compute_only(self, qos: Qos | None) -> bool:
        return qos is not None and qos.profile in self._compute_only

    async def _withdraw(self, session: Session) -> None:
        holdings = Holdings.of(session)
        await self._search_all(session)
        await self._clear(session)
        if self.can_search and any(each.is_awaited for each in holdings.in_doubt):
            raise Unavailable("a create was not answered, and the network may carry it out yet")
        for resource in holdings.in_doubt:
            self._give_up_on(session, resource)

    def _give_up_on(self, session: Session, resource: Resource) -> None:
        resource.is_stray = True
        if time.time() > resource.watch_until:
            self._drop(session, resource)

    async def _put(self, session: Session, qos: Qos) -> None:
        if self._is_compute_only(qos):
            await self._withdraw(session)
            return
        for pause_s in _CONFLICT_PAUSES_S:
            with suppress(Conflict):
                await self._put_once(session, qos)
                return
            await asyncio.sleep(pause_s)
        await self._put_once(session, qos)

    async def _put_once(self, session: Session, qos: Qos) -> None:
        holdings = Holdings.of(session)
        await self._update(session)
        usable = [each for each in reversed(holdings.live) if not each.is_doomed]
        if resource := next((each for each in usable if self._serves(each, qos)), None):
            resource.qos = qos
            if resource.status == "requested":
                await self._await_grant(session, resource)
        else:
            is_changed = usable and await self._change(session, usable[0], qos)
            resource = usable[0] if is_changed else await self._replace(session, qos)
            await self._await_grant(session, resource)
        if not resource.is_live or resource.change_failed:
            raise Refused(resource.reason)
        holdings.resources.sort(key=lambda each: each is resource)
        await self._tidy(session, resource)

    async def _replace(self, session: Session, qos: Qos) -> Resource:
        holdings = Holdings.of(session)
        resource = await self._intend(session, qos)
        await self._clear(session, keep=[*holdings.in_doubt, *(holdings.live if self.makes_before_break else ())])
        holdings.resources.append(resource)
        self._listen(session, resource)
        await self._save(session)
        try:
            await self._create(session, resource)
        except OutcomeUnknown as error:
            resource.may_land = not error.is_over
            raise
        except (Refused, Unavailable):
            if resource.id is None:
                self._drop(session, resource)
            raise
        await self._save(session)
        return resource

    async def _roll_back(self, session: Session, failed: Qos) -> None:
        holdings = Holdings.of(session)
        try:
            if holdings.applied and holdings.applied != failed:
                await self._put(session, holdings.applied)
            else:
                await self._tidy(session, holdings.in_force)
        except (Refused, Unavailable) as error:
            log.warning("cannot undo a refused change", commitment_id=session.commitment_id, reason=str(error))

    async def _update(self, session: Session) -> None:
        await self._search_all(session)
        holdings = Holdings.of(session)
        for resource in holdings.live:
            if not await self._read(session, resource):
                self._drop(session, resource)
            else:
                holdings.note_loss(resource)

    async def _search_all(self, session: Session) -> None:
        for resource in Holdings.of(session).in_doubt if self.can_search else ():
            try:
                await self._search(session, resource)
            except Refused as refusal:
                self._report_leak(session, resource, f"a create was not answered, nor can it be looked for: {refusal}")
            resource.search_until = resource.search_until or time.time() + self._network.timeout_s
            if resource.id is None and time.time() > resource.search_until:
                self._give_up_on(session, resource)

    async def _tidy(self, session: Session, wanted: Resource | None) -> None:
        """Delete what has ended, and whatever stands beside the wanted resource."""
        holdings = Holdings.of(session)
        if wanted is None:  # An `apply` may yet make use of any of the others.
            await self._clear(session, keep=[*holdings.live, *holdings.in_doubt])
        else:
            await self._clear(session, keep=holdings.live if self.shares_rules else [wanted])

    async def _clear(self, session: Session, keep: Collection[Resource] = ()) -> None:
        for resource in [each for each in Holdings.of(session).resources if each not in keep]:
            if resource.id is not None:
                resource.is_doomed = True
                await self._delete(session, resource)
                self._drop(session, resource)
            elif not self.can_search:
                self._report_leak(session, resource, "a create was not answered, and this API cannot list sessions")

    def _drop(self, session: Session, resource: Resource) -> None:
        holdings = Holdings.of(session)
        holdings.resources = [each for each in holdings.resources if each is not resource]
        resource.end("the session has vanished from the network")
        self._callbacks.retire(resource.token)

    def _report_leak(self, session: Session, resource: Resource, reason: str) -> None:
        if not resource.is_reported:
            resource.is_reported = True
            self.host.report_leak(session, reason, resource.qos.profile, resource.id)

    async def _save(self, session: Session) -> None:
        self._publish(session)
        await self.host.save(session)

    def _path(self, resource: Resource) -> str:
        """Always under the configured root, wherever a Location points: the credentials go nowhere else."""
        return f"{self.collection}/{quote(resource.id or '', safe=':@')}"

    def _is_gone(self, answer: Answer) -> bool:
        """Whether the API itself says that it has no such resource. A gateway's 404 says nothing about that."""
        if answer.status == 404 and not any(text(answer.body, key) for key in _PROBLEM_MEMBERS):
            raise OutcomeUnknown("a 404 came that is not the API's own; check the url and any gateway", is_over=True)
        return answer.status == 404

    def _listen(self, session: Session, resource: Resource) -> None:
        self._callbacks.expect(resource.token, partial(self._take_callback, session, resource))

    async def _take_callback(self, session: Session, resource: Resource, suffix: str, body: Any) -> None:
        before = resource.model_copy()
        self._hear(resource, suffix, body)
        if resource != before:
            Holdings.of(session).note_loss(resource)
            if waiter := self._waiting.get(resource.token):
                waiter.set()
            await self.host.review(session)

    async def _await_callback(self, resource: Resource, timeout_s: float) -> None:
        heard = self._waiting[resource.token] = asyncio.Event()
        try:
            await wait_for(heard, timeout_s)
        finally:
            del self._waiting[resource.token]
