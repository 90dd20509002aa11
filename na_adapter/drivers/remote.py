"""What the drivers of real networks share: getting from whatever the network holds to what is wanted.

Every call begins by asking the network about each resource in the `Holdings`, and then closes the gap. So a retry,
a restart and a lost answer need no paths of their own. A callback only notes what it says on its resource. The
look-up that follows compares that with what was last reported, which makes repeats and late arrivals harmless.
"""

import asyncio
from abc import abstractmethod
from collections.abc import Collection, Sequence
from contextlib import AsyncExitStack
from functools import partial
from itertools import count
from secrets import token_urlsafe
from typing import Any
from urllib.parse import quote

from capbroker_runtime import clock
from capbroker_runtime.tasks import wait_for
from capbroker_runtime.telemetry.logs import log
from na_adapter.drivers.base import Driver, Host
from na_adapter.drivers.holdings import VANISHED, Holdings, Qos, Resource
from na_adapter.rules.session import Refused, Report, Session, Unavailable
from na_adapter.settings import DomainSettings, NetworkSettings
from na_adapter.transport.api import Api, Conflict, NotYet
from na_adapter.transport.callbacks import Callbacks
from na_adapter.transport.connections import Answer, OutcomeUnknown
from na_adapter.transport.documents import text
from na_adapter.transport.listeners import Listeners

# A conflict is tried again after these pauses: the session in the way may be one of ours that is about to appear.
_CONFLICT_PAUSES_S = (0.2, 0.5, 1.0)
# A deleted session may block its device for this long, and until then the last pause is repeated.
_LINGER_S = 15.0
# A session that vanished without a word is left this long for the State Synchronizer to put back. Then it is lost.
_REPAIR_S = 15.0
# For this long after that, a new session is read back before it counts, and one more that vanishes is lost at once.
_DISTRUST_S = 600.0
# While searches fail, no create is added to this many unanswered ones.
_MAX_IN_DOUBT = 3
# A release waits for a failing search until the create is this old. Longer would keep the device's next job waiting.
_UNSEARCHED_S = 30.0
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
        # For each lane, when a session was last deleted there. Oldest first.
        self._deleted_at: dict[str, float] = {}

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
        return Resource(token=f"cb-{token_urlsafe(18)}", qos=qos, asked_at=clock.now())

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
                resource.watch_until = resource.watch_until or clock.now() + _STRAY_S
        if session.is_open and session.profile is None:  # It may have been between a delete and a create.
            self._note_deleted(session)

    def expects_strays(self, session: Session) -> bool:
        return bool(session.state and Holdings.of(session).resources)

    async def apply(self, session: Session, profile: str, fallbacks: Sequence[str]) -> None:
        holdings, qos = (
            Holdings.of(session),
            Qos(profile, tuple(each for each in fallbacks if each not in self._compute_only)),
        )
        if holdings.postponed and holdings.postponed[0] == profile and clock.now() < holdings.postponed[1]:
            raise Unavailable(f"the network has asked for time before {profile!r} is requested again")
        try:
            await self._put(session, qos)
            holdings.applied, holdings.told = qos, None
        except NotYet as error:
            holdings.postponed = profile, clock.now() + error.wait_s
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
        holdings = Holdings.of(session)
        holdings.applied = None
        try:
            await self._withdraw(session)
        finally:
            self._publish(session)
        if not (holdings.resources or holdings.postponed or holdings.vanished_at):
            session.state.clear()  # Nothing is left to remember, so the store need not keep it.

    async def look_up(self, session: Session) -> Report | None:
        holdings = Holdings.of(session)
        try:
            if not session.is_open or self._is_compute_only(holdings.applied):
                await self._withdraw(session)
            elif not self._news(holdings):  # What a callback has said must not wait for the network.
                await self._update(session)
                if holdings.in_force and holdings.applied:
                    await self._prolong(session, holdings.in_force)
                if not self._news(holdings):
                    await self._tidy(session, holdings.in_force)
        finally:
            self._publish(session)
        return self._take_news(holdings)

    def ends_at(self, session: Session) -> float | None:
        resource = Holdings.of(session).in_force if session.state else None
        return resource.expires_at if resource else None

    def lapse(self, session: Session) -> Report | None:
        holdings = Holdings.of(session)
        if not ((resource := holdings.in_force) and resource.has_expired(clock.now())):
            return None
        resource.end("the session has expired, as it could not be extended")
        holdings.loss = resource.reason
        self._publish(session)
        return self._take_news(holdings)

    async def _prolong(self, session: Session, resource: Resource) -> None:
        resource.may_be_extended = False  # It has just been read.
        try:
            await self._keep_alive(session, resource)
        except OutcomeUnknown:
            resource.may_be_extended = True
            raise

    def _take_news(self, holdings: Holdings) -> Report | None:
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
            return min(self._network.poll_s, abs(holdings.in_force.extend_at - clock.now()) + 0.05)
        return self._network.poll_s

    def _news(self, holdings: Holdings) -> Report | None:
        if holdings.applied is None or self._is_compute_only(holdings.applied):
            return None
        about, resource = holdings.applied.profile, holdings.in_force
        if resource is None:
            is_overdue = holdings.missing_since and clock.now() > holdings.missing_since + _REPAIR_S
            reason = holdings.loss or (is_overdue and VANISHED)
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
            holdings.missing_since = holdings.missing_since or clock.now()

    def _is_compute_only(self, qos: Qos | None) -> bool:
        return qos is not None and qos.profile in self._compute_only

    async def _withdraw(self, session: Session) -> None:
        holdings = Holdings.of(session)
        failure = await self._search_all(session)
        await self._clear(session)
        if failure:
            for resource in holdings.in_doubt:
                if not failure.is_over or clock.now() < resource.asked_at + _UNSEARCHED_S:
                    raise failure
                self._report_leak(session, resource, f"a create was not answered, and each search fails: {failure}")
                resource.watch_until = resource.watch_until or clock.now() + _STRAY_S
        if self.can_search and any(each.is_awaited for each in holdings.in_doubt):
            raise Unavailable("a create was not answered, and the network may carry it out yet")
        for resource in holdings.in_doubt:
            self._give_up_on(session, resource)

    def _give_up_on(self, session: Session, resource: Resource) -> None:
        resource.is_stray = True
        if clock.now() > resource.watch_until:
            self._drop(session, resource)

    async def _put(self, session: Session, qos: Qos) -> None:
        if self._is_compute_only(qos):
            await self._withdraw(session)
            return
        for attempt in count():
            try:
                await self._put_once(session, qos)
                return
            except Conflict:
                may_linger = clock.now() < self._deleted_at.get(self.lane(session), 0) + _LINGER_S
                if attempt >= len(_CONFLICT_PAUSES_S) and not may_linger:
                    raise
            await asyncio.sleep(_CONFLICT_PAUSES_S[min(attempt, len(_CONFLICT_PAUSES_S) - 1)])

    async def _put_once(self, session: Session, qos: Qos) -> None:
        holdings = Holdings.of(session)
        failure = await self._update(session)
        usable = [each for each in reversed(holdings.live) if not each.is_doomed]
        if failure and not usable and len(holdings.in_doubt) >= _MAX_IN_DOUBT:
            raise failure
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
        has_room_for_two = self.makes_before_break and not self._network.sessions_per_device
        await self._clear(session, keep=[*holdings.in_doubt, *(holdings.live if has_room_for_two else ())])
        holdings.resources.append(resource)
        self._listen(session, resource)
        await self._save(session)
        try:
            await self._create(session, resource)
        except OutcomeUnknown as error:
            resource.may_land = not error.is_over
            if resource.status == "ended":  # A callback has said what the answer did not.
                raise Refused(resource.reason) from None
            raise
        except (Refused, Unavailable):
            if resource.id is None:
                self._drop(session, resource)
            raise
        is_distrusted = clock.now() < holdings.vanished_at + _DISTRUST_S
        if is_distrusted and resource.is_live and not await self._read_back(session, resource):
            resource.end("the network accepted the session, and does not know it afterwards")
            self._report_leak(session, resource, resource.reason)
        await self._save(session)
        return resource

    async def _read_back(self, session: Session, resource: Resource) -> bool:
        await self._save(session)  # The ID must outlive a read that fails.
        return await self._read(session, resource)

    async def _roll_back(self, session: Session, failed: Qos) -> None:
        holdings = Holdings.of(session)
        try:
            if holdings.applied and holdings.applied != failed:
                await self._put(session, holdings.applied)
            else:
                await self._tidy(session, holdings.in_force)
        except (Refused, Unavailable) as error:
            log.warning("cannot undo a refused change", commitment_id=session.commitment_id, reason=str(error))

    async def _update(self, session: Session) -> OutcomeUnknown | None:
        failure = await self._search_all(session)
        holdings = Holdings.of(session)
        for resource in holdings.live:
            if await self._read(session, resource):
                holdings.note_loss(resource)
                continue
            if resource is holdings.in_force and not resource.is_doomed:
                if clock.now() < holdings.vanished_at + _DISTRUST_S:  # Else it would be put back for ever.
                    holdings.loss = f"{VANISHED} again"
                holdings.vanished_at = clock.now()
            resource.vanish()
        return failure

    async def _search_all(self, session: Session) -> OutcomeUnknown | None:
        """A search that fails is returned, not raised, so that it holds up nothing which can be done without it."""
        for resource in Holdings.of(session).in_doubt if self.can_search else ():
            try:
                await self._search(session, resource)
            except Refused as refusal:
                self._report_leak(session, resource, f"a create was not answered, nor can it be looked for: {refusal}")
            except OutcomeUnknown as failure:
                return failure
            resource.search_until = resource.search_until or clock.now() + self._network.timeout_s
            if resource.id is None and clock.now() > resource.search_until:
                self._give_up_on(session, resource)
        return None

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
                try:
                    await self._delete(session, resource)
                except (Refused, Unavailable):
                    # One that has run out is gone anyway, and some networks answer an unknown ID with an error.
                    if resource.may_be_extended or not resource.has_expired(clock.now()):
                        raise
                self._note_deleted(session)
                self._drop(session, resource)
            elif not self.can_search:
                self._report_leak(session, resource, "a create was not answered, and this API cannot list sessions")

    def _note_deleted(self, session: Session) -> None:
        lane, now = self.lane(session), clock.now()
        self._deleted_at.pop(lane, None)
        self._deleted_at[lane] = now
        while self._deleted_at[oldest := next(iter(self._deleted_at))] < now - _LINGER_S:
            del self._deleted_at[oldest]

    def _drop(self, session: Session, resource: Resource) -> None:
        holdings = Holdings.of(session)
        holdings.resources = [each for each in holdings.resources if each is not resource]
        resource.end(VANISHED)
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
