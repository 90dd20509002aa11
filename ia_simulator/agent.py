"""One simulated Industrial Agent: it plans and runs a workflow, and answers what the Broker announces meanwhile."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from time import monotonic

from capbroker import Client, Code, Demand, Event, EventType, Refusal, State, Trajectory, Workflow, plan
from ia_simulator.scenario import Job
from ia_simulator.summary import Outcome

# How soon an agent at work notices that its phase has become shorter, or its commitment has ended.
_GLANCE_S = 0.25
_PATIENCE_S = 10.0
# An envelope trails the bookings by about a second, so agents that arrive together plan on the same room.
_TRIES = 3
_NEXT_ENVELOPE_S = 1.25
_OUTAGE_S = 60.0
NO_ROOM = (Code.NOT_SUPPORTABLE, Code.NETWORK_REFUSED)


class Agent:
    def __init__(
        self, name: str, key: str, script: Job, demand: Demand, pace: float, on_event: Callable[[Event], None]
    ) -> None:
        """`pace` is the share of each phase's planned time that the work really takes."""
        self._name = name
        self._key = key
        self._script = script
        self._demand = demand
        self._pace = pace
        self._on_event = on_event
        # A phase change would supersede an adaptation, so they take turns.
        self._turn = asyncio.Lock()
        self.outcome = Outcome(
            commitment_id=f"{name}.{key}",
            workflow_id=demand.workflow_id,
            device=demand.device.address,
            recovery=demand.recovery,
        )

    async def run(self, client: Client) -> None:
        try:
            job = await self._commit(client)
        except Refusal as refusal:
            self.outcome.ending = "failed" if refusal.retryable else "refused"
            self.outcome.reason = str(refusal)
            return
        listener = asyncio.create_task(self._listen(job))
        try:
            async with job:
                await self._work(job)
            self.outcome.ending = "completed"
        except Refusal as refusal:
            ended = refusal.commitment if refusal.commitment and refusal.commitment.state.ended else None
            self.outcome.ending = "aborted" if ended else "failed"
            self.outcome.reason = ended.reason if ended else str(refusal)
        except BaseException:
            listener.cancel()
            raise
        # The run is over only when the network has let go, or the next run might find the cell still full.
        with suppress(TimeoutError, Refusal):
            async with asyncio.timeout(_PATIENCE_S):
                await listener
                await job.until(lambda commitment: commitment.enforcement.status == "released")

    async def _commit(self, client: Client) -> Workflow:
        attempt, gives_up_at = 1, monotonic() + _OUTAGE_S
        while True:
            try:
                return await self._plan_and_submit(client, self._key if attempt == 1 else f"{self._key}-{attempt}")
            except Refusal as refusal:
                if refusal.code in NO_ROOM and attempt < _TRIES:
                    attempt += 1  # What the network has refused has used up its key.
                elif refusal.code is not Code.STALE_ENVELOPE or monotonic() > gives_up_at:
                    raise
            await asyncio.sleep(_NEXT_ENVELOPE_S)

    async def _plan_and_submit(self, client: Client, key: str) -> Workflow:
        demand = self._demand
        if self._script.queues:
            trajectory = Trajectory(**{name: getattr(demand, name) for name in Trajectory.model_fields})
        else:
            trajectory = plan(demand, [await client.envelope(domain) for domain in demand.domains], lead_s=0)
        self.outcome.commitment_id, began = f"{self._name}.{key}", monotonic()
        job = await client.submit(trajectory, agent=self._name, key=key)
        self.outcome.admission_ms = round((monotonic() - began) * 1000, 1)
        return job

    async def _work(self, job: Workflow) -> None:
        if self._script.put_off_s:
            await _put_off(job, self._script.put_off_s)
        await asyncio.sleep((job.commitment.schedule[0].start - datetime.now(UTC)).total_seconds())
        for index, phase in enumerate(self._demand.phases):
            async with self._turn:
                await (job.phase(phase.name) if index else job.start())
            worked_s = 0.0
            for pause in self._script.pauses:
                if pause.phase == phase.name:
                    worked_s = await self._work_through(job, 0.5, worked_s)
                    await job.pause()
                    await asyncio.sleep(pause.duration_s)
                    await job.resume()
            await self._work_through(job, 1, worked_s)
            await _applied(job)
        await job.done()

    async def _work_through(self, job: Workflow, share: float, worked_s: float) -> float:
        """Returns the seconds worked once that share of the phase is done. A flow that waits for room does no work."""
        while not job.commitment.state.ended and (left_s := share * self._needs_s(job) - worked_s) > 0:
            since = monotonic()
            await asyncio.sleep(min(left_s, _GLANCE_S))
            if job.commitment.enforcement.profile or job.commitment.state is not State.RECOVERING:
                worked_s += monotonic() - since
        return worked_s

    def _needs_s(self, job: Workflow) -> float:
        """The Broker's schedule knows how an adaptation has stretched the phase."""
        slot = job.commitment.schedule[0]
        return (slot.end - slot.start).total_seconds() * self._pace

    async def _listen(self, job: Workflow) -> None:
        async for event in job.events():
            self._on_event(event)
            self.outcome.cap_changes += event.type is EventType.CAP_CHANGE
            self.outcome.adaptations += event.type is EventType.RECOVER_ACK
            if event.type is EventType.CAP_CHANGE and self._demand.recovery == "ask":
                async with self._turn:
                    await _adapt(job, event.detail.options or {})


async def _put_off(job: Workflow, by_s: float) -> None:
    """If there is no room then, the booking stands and the agent keeps to it."""
    try:
        await job.amend(start_at=job.commitment.schedule[0].start + timedelta(seconds=by_s))
    except Refusal as refusal:
        if refusal.code not in NO_ROOM:
            raise


async def _adapt(job: Workflow, options: Mapping[str, Sequence[str]]) -> None:
    """Take each phase's best option, and go down the lists while refused. With none, wait for better news."""
    for rank in range(max(map(len, options.values()), default=0)):
        planned = {slot.phase: slot.profile for slot in job.commitment.schedule}
        choices = {
            phase: usable[min(rank, len(usable) - 1)]
            for phase, usable in options.items()
            if usable and phase in planned
        }
        if job.commitment.state not in (State.ACTIVE, State.RECOVERING) or choices.items() <= planned.items():
            return
        try:
            await job.adapt(choices)
            return
        except Refusal as refusal:
            if refusal.code not in NO_ROOM:
                return


async def _applied(job: Workflow) -> None:
    """`applied` waits out any outage. Asking now and then ends the wait where the Broker does not come back."""
    while True:
        with suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE_S):
                await job.applied()
                return
        await job.get()
