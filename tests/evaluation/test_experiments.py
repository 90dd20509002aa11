"""Small versions of the experiments, on the real services. They assert counts, and never speed."""

import pytest

from evaluation.experiments.checker import Failures
from evaluation.experiments.faults import Mix, Variant, inject_faults
from evaluation.experiments.loss import Shipped, as_shipped, sweep, with_one_attempt
from evaluation.experiments.overhead import OPERATIONS, READ, measure_overhead
from evaluation.experiments.synchronizer import measure_synchronizer

MIX = Mix(normal=41, retransmitted=7, expired=6, probes=5, races=10)


@pytest.mark.parametrize(
    ("variant", "expected"),
    [
        (Variant.FULL, Failures(0, 0, 0, 0)),
        (Variant.NO_IDEMPOTENCY, Failures(MIX.retransmitted, 0, 0, 0)),
        (Variant.NO_ENVELOPE_VALIDATOR, Failures(0, MIX.expired, 0, 0)),
        (Variant.NO_LIFECYCLE_MANAGER, Failures(0, 0, 3 * MIX.probes, MIX.probes)),
    ],
)
async def test_a_variant_fails_only_where_its_component_is_missing(variant, expected):
    assert await inject_faults(variant, MIX, seed=1) == expected


async def test_races_diverge_without_the_notification_manager():
    found = await inject_faults(Variant.NO_NOTIFICATION_MANAGER, MIX, seed=1)
    assert found[:3] == (0, 0, 0)
    assert 0 < found.divergence <= MIX.races


async def test_one_attempt_leaks_and_one_pass_repairs_it():
    run = await with_one_attempt(0.2, 40, seed=1)
    assert run.admitted < 1
    assert run.before > 0
    assert (run.after, run.second_pass) == (0, 0)


async def test_the_shipped_broker_makes_up_for_every_loss():
    run = await as_shipped(0.1, 10, seed=1)
    assert run.dropped > 0
    assert run == Shipped(admitted=1, inconsistent=0, dropped=run.dropped)


async def test_more_passes_keep_the_peak_lower():
    often, never = await sweep(10, 40, seed=1), await sweep(40, 40, seed=1)
    assert (often.passes, never.passes) == (3, 0)
    assert 0 < often.peak < never.peak


async def test_the_synchronizer_takes_copied_commitments_for_real_ones():
    # The experiment itself raises unless each pass checks every copy, and finds exactly the leaks.
    costs, hold_ups = await measure_synchronizer([1, 30], most_passes=2)
    assert {size: (cost.clean.samples, cost.drifted.samples) for size, cost in costs.items()} == {1: (2, 1), 30: (2, 1)}
    assert [each.commands.samples > 0 for each in hold_ups.values()] == [True] * 3


async def test_every_operation_is_timed_at_every_size():
    overhead = await measure_overhead([1, 30], samples=40, seed=1)
    assert {size: tuple(timings) for size, timings in overhead.items()} == {1: OPERATIONS, 30: OPERATIONS}
    assert overhead[30][READ].samples == 40
