"""Experiment 4: the paper's five local operations, and the two trips to the store that ours add."""

import time
from collections import defaultdict
from collections.abc import Sequence
from random import Random

from broker.door import intake
from broker.model.inputs import Command
from broker.model.record import Asked, Record
from broker.rules.batch import Batch, RequestKey
from broker.rules.step import Components
from broker.store.commitment_repository import CommitmentRepository
from capbroker_schemas import subjects
from capbroker_schemas.commands import Verb
from capbroker_schemas.commitment import EventType
from evaluation.rig.population import REQUEST_ID, Population
from evaluation.rig.rig import DOMAIN, NO_PERIODIC_PASS, TRAJECTORY, open_rig, running
from evaluation.rig.timing import Timing, timed

ADMISSION = "Admission"
VALIDATION = "Envelope validation"
LOOKUP = "Idempotency lookup"
TRANSITION = "Lifecycle transition"
DISPATCH = "Event dispatch"
READ = "Store: read"
COMMIT = "Store: synced commit"
OPERATIONS = (ADMISSION, VALIDATION, LOOKUP, TRANSITION, DISPATCH, READ, COMMIT)

# A round reads this many commitments, runs each operation on all of them, and commits one.
_ROUND = 20

Overhead = dict[int, dict[str, Timing]]


async def measure_overhead(sizes: Sequence[int], samples: int, seed: int) -> Overhead:
    random, overhead = Random(seed), {}
    async with open_rig() as rig, running(rig.adapter()), running(broker := rig.broker(NO_PERIODIC_PASS)):
        population = Population(rig)
        await population.found()
        for size in sizes:
            await population.grow_to(size)
            durations: dict[str, list[float]] = defaultdict(list)
            for _ in range(samples // _ROUND):
                repository = CommitmentRepository(broker.database)  # A new one has no records at hand.
                await _round(repository, broker.components, random.choices(population.active, k=_ROUND), durations)
            overhead[size] = {operation: Timing.of(durations[operation]) for operation in OPERATIONS}
    return overhead


async def _round(
    repository: CommitmentRepository, components: Components, ids: list[str], durations: dict[str, list[float]]
) -> None:
    loaded = []
    for commitment_id in ids:
        key = RequestKey(commitment_id, Verb.SUBMIT, REQUEST_ID)
        start = time.perf_counter()
        records = await repository.records([commitment_id])
        remembered = await repository.remembered([key], records)
        durations[READ].append(time.perf_counter() - start)
        loaded.append((records[commitment_id], remembered[key]))

    now, trajectory = time.time(), TRAJECTORY.encode()
    durations[ADMISSION] += (timed(_handle, components, now, {}, f"{each}-new", "submit", trajectory) for each in ids)
    durations[VALIDATION] += (timed(components.envelopes.require_fresh, DOMAIN, now) for _ in ids)
    durations[LOOKUP] += (
        timed(components.admission.look_up, Asked(Verb.SUBMIT, REQUEST_ID, row.fingerprint), record, row)
        for record, row in loaded
    )
    durations[TRANSITION] += (timed(components.lifecycle.rule, record.state, EventType.PHASE) for record, _ in loaded)
    durations[DISPATCH] += (
        timed(_handle, components, now, {each: record}, each, "phase", b'{"phase": "inspect"}')
        for each, (record, _) in zip(ids, loaded, strict=True)
    )

    # SQLite does not write a row that is unchanged.
    record, _ = loaded[0]
    record.changed_at = now
    start = time.perf_counter()
    await repository.commit(Batch(components, now, {}, {}, changed={record.commitment_id: record}))
    durations[COMMIT].append(time.perf_counter() - start)


def _handle(
    components: Components, now: float, records: dict[str, Record], commitment_id: str, verb: str, body: bytes
) -> None:
    """From a command's bytes to the bytes of its event and its policy command."""
    command = intake.read(subjects.command(commitment_id, verb), {}, body)
    assert isinstance(command, Command)
    batch = Batch(components, now, records, {})
    batch.decide([command])
    assert batch.changed, "a refusal was timed"
