"""One vehicle's task: it asks the Broker for what the rules say is missing, one request at a time."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress

import structlog

from capbroker import Client, Code, Refusal, State, Verdict
from vda5050_bridge.names import agent_of
from vda5050_bridge.rules.account import Account
from vda5050_bridge.rules.messages import Message
from vda5050_bridge.rules.reconcile import Reconciler, Request
from vda5050_bridge.rules.vehicle import Vehicle
from vda5050_bridge.settings import FleetSettings

log = structlog.get_logger()

# How often the clock is looked at when nothing is heard.
_TICK_S = 1.0
# How soon a commitment that has ended by itself is noticed.
_LOOK_S = 2.0
# nats-py can swallow a cancellation. A second one waits until the client has had time to leave a queue.
_CANCEL_AGAIN_S = 5.0


class Follower:
    def __init__(self, name: str, settings: FleetSettings, client: Client, room: Mapping[str, int]) -> None:
        self.vehicle = Vehicle(settings.away_s, time.monotonic())
        self._name, self._client, self._room = name, client, room
        self._account = Account(agent_of(name))
        self._rules = Reconciler(settings, settings.vehicles[name], self.vehicle, self._account)
        self._news = asyncio.Event()
        self._has_listed = False
        self._look_at = 0.0
        # The commitment of a request whose outcome is unknown.
        self._in_doubt: str | None = None

    def hear(self, message: Message) -> None:
        self.vehicle.hear(message, time.monotonic())
        self._news.set()

    async def run(self) -> None:
        is_cut_off = False
        while True:
            try:
                await self._step()
                is_cut_off = False
            except Refusal as refusal:
                if not is_cut_off:
                    log.warning("cannot ask the Broker, and will go on trying", vehicle=self._name, cause=str(refusal))
                is_cut_off = True
                await asyncio.sleep(_TICK_S)
            # nats-py can swallow a cancellation.
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError

    async def _step(self) -> None:
        await self._look()
        self._news.clear()
        self._rules.calendar_lead_s = time.time() - time.monotonic()
        request = self._rules.next_request(self._room, time.monotonic())
        if request is None:
            await self._wait_for_news()
        # The key may be that of an earlier run of the bridge, or of an earlier order of that name.
        elif not (request.verb == "submit" and await self._read(request.commitment_id)):
            self._in_doubt = request.commitment_id
            if verdict := await self._send_unless_overtaken(request):
                self._take(request, verdict)

    async def _look(self) -> None:
        if not self._has_listed:
            for state in (each for each in State if not each.ended):
                async for commitment in self._client.commitments(self._account.agent, state=state):
                    self._account.note(commitment)
            self._has_listed = True
        if self._in_doubt:
            await self._read(self._in_doubt)
            self._in_doubt = None
        if time.monotonic() >= self._look_at:
            for commitment_id in list(self._account.live):
                await self._read(commitment_id)
            self._look_at = time.monotonic() + _LOOK_S

    async def _read(self, commitment_id: str) -> bool:
        """Say whether the commitment exists. If it runs, the client sends its heartbeats from now on."""
        try:
            commitment = (await self._client.attach(commitment_id)).commitment
        except Refusal as refusal:
            if refusal.code is not Code.UNKNOWN_COMMITMENT:
                raise
            self._account.live.pop(commitment_id, None)
            return False
        if commitment.state is State.ABORTED and commitment_id in self._account.live:
            log.warning("ended", vehicle=self._name, commitment_id=commitment_id, reason=commitment.reason)
        self._account.note(commitment)
        return True

    async def _send_unless_overtaken(self, request: Request) -> Verdict | None:
        """A request may wait for the network, in a queue or through an outage, and the vehicle does not."""
        sending = asyncio.create_task(self._client.send(request.commitment_id, request.verb, request.body))
        sending.add_done_callback(lambda _: self._news.set())
        try:
            while True:
                await self._wait_for_news()
                self._news.clear()
                if sending.done():
                    return sending.result()
                wanted = self._rules.wanted_request(self._room, time.monotonic())
                if not wanted or (wanted.commitment_id, wanted.verb) != (request.commitment_id, request.verb):
                    return None
        finally:
            while sending.cancel():
                await asyncio.wait([sending], timeout=_CANCEL_AGAIN_S)

    def _take(self, request: Request, verdict: Verdict) -> None:
        about = {"vehicle": self._name, "commitment_id": request.commitment_id}
        if verdict.error and verdict.error.retryable:
            raise Refusal(verdict.error.code, verdict.error.message, retryable=True)
        if verdict.error:
            log.warning(f"{request.verb} refused", **about, code=verdict.error.code, reason=verdict.error.message)
            self._rules.refused(request, time.monotonic())
            return
        assert verdict.commitment is not None
        self._account.note(verdict.commitment)
        self._rules.granted(request)
        self._in_doubt = None
        log.info(request.verb, **about, order=verdict.commitment.workflow_id, phase=verdict.commitment.phase)
        for warning in verdict.warnings:
            log.warning(warning, **about)

    async def _wait_for_news(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_TICK_S):
                await self._news.wait()
