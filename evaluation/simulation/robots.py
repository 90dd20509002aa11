"""Industrial Agents on the real `Client`. Some are early, late, overrunning, stalled or confused, or walk away."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from random import Random
from typing import Any

from capbroker import Client, Refusal, State, Workflow
from capbroker_schemas.fields import moment

PROFILES = ("video-4k", "video-hd", "video-sd", "telemetry")
_FOR_GOOD_S = 600


def _phase(random: Random, name: str, seconds: float, domains: Sequence[str]) -> dict[str, Any]:
    best, *lower = PROFILES[random.choice([0, 0, 1, 2, 3]) :]
    fallbacks = [{"profile": each, "duration_s": seconds * random.choice([1, 1.5])} for each in lower]
    phase = {"name": name, "profile": best, "duration_s": seconds, "fallbacks": fallbacks[: random.randint(0, 3)]}
    return phase | {"domain": random.choice(domains), "device": _device(random) if random.random() < 0.2 else None}


def _device(random: Random) -> dict[str, str]:
    return {"ipv4": f"10.0.0.{random.randint(1, 6)}"}


def _terms(random: Random) -> dict[str, Any]:
    terms: list[tuple[float, dict[str, Any]]] = [
        (0.35, {"elastic": True, "recovery": "auto"}),
        (0.4, {"start_within_s": random.choice([2, 8, _FOR_GOOD_S])}),
        (0.6, {"recovery_timeout_s": random.choice([2, _FOR_GOOD_S, _FOR_GOOD_S])}),
        (0.15, {"preempt": True}),
        (0.1, {"heartbeat_s": random.choice([3, 30])}),
    ]
    return {name: value for chance, term in terms if random.random() < chance for name, value in term.items()}


async def run_steady_robot(client: Client, name: str, domains: Sequence[str], random: Random) -> None:
    """It films for good, and leaves every choice to the Broker. So its fair share is known exactly."""
    await asyncio.sleep(random.uniform(0, 4))
    best, *lower = PROFILES[random.choice([0, 0, 1, 1, 2]) : random.choice([3, 3, 4])]
    fallbacks = [{"profile": each} for each in lower]
    trajectory = {
        "workflow_id": name,
        "domain": domains[0],
        "device": {"ipv4": f"10.0.1.{random.randint(1, 250)}"},
        "phases": [{"name": "p0", "profile": best, "duration_s": _FOR_GOOD_S, "fallbacks": fallbacks}],
        "priority": random.choice([0, 0, 1]),
        "recovery": "auto",
        "elastic": random.random() < 0.4,
        "start_within_s": 2 * _FOR_GOOD_S,
        "recovery_timeout_s": _FOR_GOOD_S,
    }
    with suppress(Refusal):
        if job := await _submit(client, name, trajectory):
            await job.start()


async def run_robot(client: Client, name: str, domains: Sequence[str], random: Random) -> None:
    await asyncio.sleep(random.choice([2, random.uniform(0, 8)]))  # Some arrive together.
    durations = [random.uniform(1, 4) for _ in range(random.randint(1, 2 + len(domains)))]
    # One that stays in a phase is still running when the faults stop, so that there is something to converge on.
    if random.random() < 0.6:
        durations[random.choice([-1, -1, len(durations) // 2])] = _FOR_GOOD_S
    trajectory = {
        "workflow_id": name,
        "domain": domains[0],
        "device": _device(random),
        "phases": [_phase(random, f"p{index}", seconds, domains) for index, seconds in enumerate(durations)],
        "priority": random.randint(0, 2),
        "recovery": random.choice(["ask", "auto"]),
        "start_at": moment(time.time() + random.uniform(0, 3)) if random.random() < 0.3 else None,
    } | _terms(random)
    with suppress(Refusal):
        if not (job := await _submit(client, name, trajectory)):
            return
        async with asyncio.TaskGroup() as tasks:
            listening = tasks.create_task(_answer_changes(job, random))
            with suppress(Refusal):
                await _work(client, job, trajectory, domains, random)
            listening.cancel()


async def _submit(client: Client, name: str, trajectory: dict[str, Any]) -> Workflow | None:
    """None for one that is left in the queue, so that it is still there when the faults stop."""
    submitting = asyncio.create_task(client.submit(trajectory, agent=name, key="job"))
    if (await asyncio.wait([submitting], timeout=15))[0]:
        return submitting.result()
    submitting.add_done_callback(lambda task: task.cancelled() or task.exception())
    return None


async def _work(
    client: Client, job: Workflow, trajectory: dict[str, Any], domains: Sequence[str], random: Random
) -> None:
    if random.random() < 0.2:
        later: dict[str, Any] = {"start_at": moment(time.time() + random.uniform(0, 6))}
        rerouted = {"phases": [each | {"domain": random.choice(domains)} for each in trajectory["phases"]]}
        await client.send(job.commitment_id, "amend", random.choice([later, rerouted, later | rerouted]))
    await asyncio.sleep(random.uniform(0, random.choice([2, 2, 6])))
    for index, phase in enumerate(trajectory["phases"]):
        await (job.phase(phase["name"]) if index else job.start())
        if random.random() < 0.5:
            await asyncio.sleep(random.uniform(0, 1))
            await client.send(job.commitment_id, *_whim(trajectory, index, domains, random))
        if random.random() < 0.15:
            await job.pause()
            await asyncio.sleep(random.expovariate(1 / 3))
            await job.resume()
        await asyncio.sleep(min(phase["duration_s"], 4) * random.uniform(0.3, random.choice([1, 1.5, 3])))
        if phase["duration_s"] == _FOR_GOOD_S:
            return
    if random.random() < 0.8:
        await job.done()


def _whim(trajectory: dict[str, Any], index: int, domains: Sequence[str], random: Random) -> tuple[str, dict[str, Any]]:
    phase, *later = trajectory["phases"][index:]
    profile = random.choice([phase, *phase["fallbacks"]])["profile"]
    longer = _phase(random, phase["name"], phase["duration_s"] * 2, [phase["domain"]])
    rerouted = [each | {"domain": random.choice(domains)} for each in (phase, *later)]
    whims: list[tuple[str, dict[str, Any]]] = [
        ("submit", trajectory),
        ("submit", trajectory | {"priority": 9}),
        ("start", {}),
        ("phase", {"phase": "p0"}),
        ("adapt", {"choices": {phase["name"]: profile}}),
        ("adapt", {"phases": [longer, *later]}),
        ("adapt", {"phases": [phase, *rerouted[1:]]}),
        ("adapt", {"phases": rerouted}),
        ("alive", {}),
        ("resume", {}),
        ("abort", {}),
    ]
    return random.choices(whims, weights=[2, 1, 2, 1, 4, 4, 2, 2, 1, 1, 1])[0]


async def _answer_changes(job: Workflow, random: Random) -> None:
    with suppress(Refusal):
        async for event in job.events():
            options = event.detail.options
            if options and all(options.values()) and job.commitment.state in (State.ACTIVE, State.RECOVERING):
                await asyncio.sleep(random.expovariate(2))
                with suppress(Refusal):
                    await job.adapt({phase: random.choice(usable) for phase, usable in options.items()})
