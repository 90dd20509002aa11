"""The adapter's answer to `qos.na.<domain>.usage`."""

from itertools import pairwise
from random import Random

from capbroker_schemas.usage import Usage, UsageQuery
from na_adapter.rules.capacity import Capacity, Change, units
from na_adapter.rules.ledger import Ledger
from na_adapter.usage import UsageMeter
from tests.support.samples import filming

NOW = 1_800_000_000


def metered():
    ledger = Ledger(Capacity({"gpu": 8}), {})
    return ledger, UsageMeter(ledger)


def levels(meter, now, **query):
    found = meter.answer(UsageQuery(**query), now).resources["gpu"]
    return [(each.start.timestamp() - NOW, each.end.timestamp() - NOW, each.booked, each.capacity) for each in found]


def test_the_past_stays_when_its_booking_goes_and_a_change_of_capacity_is_exact():
    ledger, meter = metered()
    early, late = ("gpu", NOW, NOW + 100, units(3)), ("gpu", NOW + 60, NOW + 80, units(2))
    ledger.claim([early, late])
    meter.sample(NOW)
    ledger.claim([early], -1)
    meter.sample(NOW + 10)
    ledger.capacity = ledger.capacity.with_change(Change("1", {"gpu": 4}, NOW + 70.5, NOW + 90.5), NOW + 20)
    assert levels(meter, NOW + 20, past_s=80, ahead_s=100) == [
        (0, 10, 3, 8),
        (10, 60, 0, 8),
        (60, 70.5, 2, 8),
        (70.5, 80, 2, 4),
        (80, 90.5, 0, 4),
        (90.5, 120, 0, 8),
    ]


def test_many_bookings_give_a_small_answer_that_hides_no_peak():
    ledger, meter = metered()
    random = Random(1)
    starts = [NOW + random.uniform(0, 7200) for _ in range(5000)]
    ledger.claim([("gpu", start, start + random.uniform(1, 60), units(1)) for start in starts])
    for second in range(3600):
        meter.sample(NOW + second)
    found = levels(meter, NOW + 3600, past_s=3600, ahead_s=3600)
    assert len(found) <= 300
    assert all(earlier[1] == later[0] for earlier, later in pairwise(found))
    peak = ledger.booked["gpu"].peak
    for second in range(7200):
        [booked] = [booked for start, end, booked, _ in found if start <= second < end]
        assert units(booked) >= peak(NOW + second, NOW + second)


def test_a_clock_that_is_set_back_leaves_the_levels_in_order():
    ledger, meter = metered()
    ledger.claim([("gpu", NOW + 50, NOW + 200, units(1))])
    for second in (0, 100, 20):
        meter.sample(NOW + second)
    assert levels(meter, NOW + 30, past_s=150, ahead_s=30) == [(0, 50, 0, 8), (50, 60, 1, 8)]


async def test_the_adapter_answers_on_the_bus(stack):
    await stack.client.submit(filming(duration_s=100), agent="robot", key="job")
    usage = Usage.model_validate(await stack.ask("qos.na.default.usage", {"past_s": 0}))
    assert [(each.booked, each.capacity) for each in usage.resources["uplink_mbps"]] == [(30, 100), (0, 100)]
    assert (await stack.ask("qos.na.default.usage", {"ahead_s": -1}))["error"]["code"] == "invalid_request"
