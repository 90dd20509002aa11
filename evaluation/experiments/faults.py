"""Experiment 1: the paper's mix of faults, on the full Broker and on each ablation."""

import asyncio
import json
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from enum import StrEnum
from functools import partial
from random import Random
from typing import NamedTuple
from unittest.mock import patch

from broker.model.settings import BrokerSettings
from broker.rules.step import Components
from broker.store.commitment_repository import CommitmentRepository
from broker.store.store_format import SCHEMA
from capbroker_runtime.bus import streams
from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.bus.tail import Delivery, Tail
from capbroker_runtime.store.engines import database_at
from capbroker_runtime.tasks import Tasks
from capbroker_schemas import subjects
from capbroker_schemas.envelope import Envelope, Segment, Support
from capbroker_schemas.fields import moment
from capbroker_schemas.network import CapChange
from evaluation.experiments import ablations
from evaluation.experiments.checker import Evidence, Failures, Json, check
from evaluation.rig.agent import run_all
from evaluation.rig.rig import DOMAIN, TRAJECTORY, Rig, open_rig, query, running

_EXPIRED = "expired"
_AGAINST_EXPIRED = TRAJECTORY.model_copy(update={"envelope_id": _EXPIRED})


class Variant(StrEnum):
    NO_IDEMPOTENCY = "No Idempotency"
    NO_ENVELOPE_VALIDATOR = "No Envelope Validator"
    NO_LIFECYCLE_MANAGER = "No Lifecycle Manager"
    NO_NOTIFICATION_MANAGER = "No Notification Manager"
    FULL = "Full Broker"


# Each is in place before the Broker is built. Swapped in later, it would miss the parts that already hold the real one.
_STAND_INS: dict[Variant, tuple[str, object]] = {
    Variant.NO_IDEMPOTENCY: ("broker.service.Components", partial(Components, admission=ablations.NoIdempotency())),
    Variant.NO_ENVELOPE_VALIDATOR: ("broker.service.EnvelopeValidator", ablations.NoEnvelopeValidator),
    Variant.NO_LIFECYCLE_MANAGER: (
        "broker.service.Components",
        partial(Components, lifecycle=ablations.NoLifecycleManager()),
    ),
    Variant.NO_NOTIFICATION_MANAGER: ("broker.writer.notification_manager.Batch", ablations.NoNotificationManager),
}


class Mix(NamedTuple):
    """How many operations of each kind. The defaults are the paper's.

    The normal ones include those that bring a commitment to its probe (submit) or its race (submit, start).
    """

    normal: int = 5000
    retransmitted: int = 1500
    expired: int = 1500
    probes: int = 1000
    races: int = 1000

    @property
    def whole_lifecycles(self) -> int:
        """Each is submit, start, phase and done."""
        return (self.normal - self.probes - 2 * self.races) // 4


async def inject_faults(variant: Variant, mix: Mix, seed: int) -> Failures:
    async with open_rig() as rig, running(adapter := rig.adapter()):
        workload = _Workload(rig, adapter.bus)
        await workload.publish_expired_envelope()
        async with _broker(rig, variant):
            await workload.run(mix, Random(seed))
            await rig.settled()
        return check(await _gather_evidence(rig, adapter.bus))


@asynccontextmanager
async def _broker(rig: Rig, variant: Variant) -> AsyncIterator[None]:
    async with AsyncExitStack() as stack:
        if variant is not Variant.FULL:
            stack.enter_context(patch(*_STAND_INS[variant]))
        broker = rig.broker(BrokerSettings())
        await stack.enter_async_context(running(broker))
        if variant in (Variant.NO_IDEMPOTENCY, Variant.NO_NOTIFICATION_MANAGER):
            # The history's primary key is a second defence: it would stop the Broker at the first doubled revision.
            for sql in (
                "ALTER TABLE history RENAME TO keyed_history",
                "CREATE TABLE history AS SELECT * FROM keyed_history",
                "CREATE INDEX unkeyed_history ON history (commitment_id, revision)",
            ):
                await asyncio.to_thread(query, rig.broker_store, sql)
        yield
        for term in broker.ownership.terms:
            await term.outbox.flushed()


class _Workload:
    """It takes no note of what the Broker makes of a fault. That is for the checker to find."""

    def __init__(self, rig: Rig, bus: Bus) -> None:
        self._agent = rig.agent
        self._bus = bus

    async def run(self, mix: Mix, random: Random) -> None:
        episodes: list[Callable[[str], Awaitable[None]]] = [
            *[self._lifecycle] * mix.whole_lifecycles,
            *[self._probe] * mix.probes,
            *(partial(self._race, random.random() < 0.5) for _ in range(mix.races)),
        ]
        repeats = Counter(random.choices(range(len(episodes)), k=mix.retransmitted))

        async def play(number: int) -> None:
            commitment_id = f"robot.job-{number}"
            if number >= len(episodes):
                await self._agent.attempt(commitment_id, "submit", _AGAINST_EXPIRED)
                return
            for _ in range(1 + repeats[number]):
                await self._agent.send(commitment_id, "submit", TRAJECTORY)
            await episodes[number](commitment_id)

        numbers = list(range(len(episodes) + mix.expired))
        random.shuffle(numbers)
        await run_all(play, numbers)
        # The log has one order, so this verdict comes after the last race has been decided.
        await self._agent.attempt("robot.nobody", "abort")

    async def publish_expired_envelope(self) -> None:
        """It lists all that the trajectory needs, so that only its age speaks against it."""
        now = time.time()
        profiles = {profile: Support(available=1) for phase in TRAJECTORY.phases for profile in phase.modes}
        envelope = Envelope(
            envelope_id=_EXPIRED,
            domain=DOMAIN,
            issued_at=moment(now - 120),
            valid_until=moment(now - 60),
            segments=(Segment(start=moment(now - 120), end=moment(now + 86400), profiles=profiles),),
        )
        await self._publish([(subjects.envelope(DOMAIN), envelope.encode())])

    async def _lifecycle(self, commitment_id: str) -> None:
        await self._agent.enforce(commitment_id, "start")
        await self._agent.enforce(commitment_id, "phase", {"phase": "inspect"})
        await self._agent.send(commitment_id, "done")

    async def _probe(self, commitment_id: str) -> None:
        """The three verbs that the table refuses while a commitment is `committed`."""
        await self._agent.attempt(commitment_id, "done")
        await self._agent.attempt(commitment_id, "phase", {"phase": "inspect"})
        await self._agent.attempt(commitment_id, "adapt", {"choices": {"inspect": "video-hd"}})

    async def _race(self, done_first: bool, commitment_id: str) -> None:
        await self._agent.enforce(commitment_id, "start")
        done = subjects.command(commitment_id, "done"), b""
        change = subjects.cap_change(commitment_id, DOMAIN), CapChange(kind="degraded").encode()
        await self._publish([done, change] if done_first else [change, done])

    async def _publish(self, messages: list[tuple[str, bytes]]) -> None:
        outcomes = await self._bus.store_all([(subject, body, None) for subject, body in messages])
        if failure := next(filter(None, outcomes), None):
            raise RuntimeError(f"a fault could not be injected: {failure}")


async def _gather_evidence(rig: Rig, bus: Bus) -> Evidence:
    states = dict(query(rig.broker_store, "SELECT commitment_id, state FROM commitments"))
    return Evidence(
        events=await _read_stream(bus, streams.EVENTS),
        policies=await _read_stream(bus, streams.POLICY),
        envelopes=await _read_stream(bus, streams.ENVELOPES),
        states=states,
        history=await _read_histories(rig, states),
    )


async def _read_histories(rig: Rig, commitment_ids: Iterable[str]) -> list[Json]:
    database = database_at(str(rig.broker_store), SCHEMA)
    await database.open()
    try:
        history = CommitmentRepository(database).history
        return [json.loads(event) for each in commitment_ids for _, event in await history(each, 0, 2**31)]
    finally:
        await database.close()


async def _read_stream(bus: Bus, stream: str) -> list[Json]:
    messages: list[Json] = []

    async def keep(deliveries: list[Delivery]) -> None:
        messages.extend(json.loads(delivery.body) for delivery in deliveries)

    tail, tasks = Tail(bus, stream, keep), Tasks()
    tasks.spawn(tail.run())
    try:
        await tail.caught_up()
    finally:
        await tasks.stop()
    return messages
