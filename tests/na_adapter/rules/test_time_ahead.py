"""The capacity, the earliest start and the forecast, each held against a list of every second."""

from random import Random

import pytest

from na_adapter.rules.booking import Booking, Stage
from na_adapter.rules.capacity import UNIT, Capacity, Change
from na_adapter.rules.forecast import Overbooking, forecast
from na_adapter.rules.ledger import Ledger
from na_adapter.rules.session import Session
from tests.na_adapter.rules.test_allotment import WAITS, Flow, best_by_the_rules, fits, with_mode

NOW, END = 100, 220
CONFIGURED = {"uplink": 12, "gpu": 4}
# Best first. None needs more of anything than the one before it.
PROFILES = {"large": {"uplink": 8, "gpu": 2}, "medium": {"uplink": 4, "gpu": 2}, "small": {"uplink": 1}}


def some_change(random, number, now):
    start = now + random.choice([0, random.randrange(30)])
    resources = random.sample(list(CONFIGURED), random.randint(1, 2))
    amounts = {each: random.randint(0, CONFIGURED[each] + 2) for each in resources}
    end = random.choice([None, start + random.randint(1, 20)])
    return Change(f"{number:x}", amounts, start, end, random.choice([None, None, "radio"]))


def plain_capacity(changes, resource, second):
    said = {}
    for change in reversed(changes):
        if resource in change.amounts and change.start <= second < (change.end or END + 1):
            later = said.setdefault(change.source, change)
            if later.end is None and change.start > later.start:  # It was announced for later, and is left alone.
                said[change.source] = change
    return min((each.amounts[resource] for each in said.values()), default=CONFIGURED[resource])


def test_the_capacity_is_what_its_requests_say():
    for seed in range(300):
        random, capacity, changes, now = Random(seed), Capacity(CONFIGURED), [], NOW
        for number in range(6):
            now += random.randrange(6)
            changes.append(some_change(random, number, now))
            capacity = capacity.with_change(changes[-1], now)
            for resource in CONFIGURED:
                plain = [plain_capacity(changes, resource, second) for second in range(now, now + 52)]
                assert [capacity.at(resource, second) / UNIT for second in range(now, now + 52)] == plain, seed
                assert capacity.least(resource, now + 3, now + 20) / UNIT == min(plain[3:20]), seed


def some_schedule(random):
    stages, start = [], NOW + random.randrange(20)
    for index in range(random.randint(1, 2)):
        seconds = random.randint(1, 15)
        declared = [each for each in PROFILES if random.random() < 0.6] or ["medium"]
        stages.append(Stage(f"p{index}", declared[0], start, start + seconds, dict.fromkeys(declared, seconds)))
        start += seconds + random.choice([0, 0, 5])
    return tuple(stages)


def some_ledger(random, count):
    changes = [some_change(random, number, NOW) for number in range(random.randrange(3))]
    ledger = Ledger(Capacity(CONFIGURED, changes), PROFILES)
    bookings = [
        Booking(Session(f"robot.{each}"), priority=random.randrange(2), booked_at=each) for each in range(count)
    ]
    for booking in bookings:
        ledger.book(booking, some_schedule(random))
    return ledger, bookings


def need(stage, profile, resource, second):
    return PROFILES[profile].get(resource, 0) if stage.start <= second < stage.end else 0


def test_the_earliest_shift_is_the_first_second_at_which_all_of_a_schedule_fits():
    for seed in range(200):
        random = Random(seed)
        ledger, bookings = some_ledger(random, 4)
        stages = [stage for booking in bookings for stage in booking.schedule]
        free = {
            (resource, second): ledger.capacity.at(resource, second) / UNIT
            - sum(need(stage, stage.profile, resource, second) for stage in stages)
            for resource in CONFIGURED
            for second in range(NOW, END)
        }
        wanted, least = some_schedule(random), random.randrange(5)
        fitting = (
            shift
            for shift in range(least, 60)
            if all(
                amount <= free[resource, second + shift]
                for stage in wanted
                for second in range(stage.start, stage.end)
                for resource, amount in PROFILES[stage.profile].items()
            )
        )
        assert ledger.earliest_shift(wanted, least) == pytest.approx(next(fitting, None), abs=0.001), seed


def test_the_forecast_is_the_best_allotment_over_every_second():
    for seed in range(120):
        ledger, bookings = some_ledger(Random(seed), 3)
        entries = [(booking, stage) for booking in bookings for stage in booking.schedule]
        edges = {edge for _, stage in entries for edge in (stage.start, stage.end)} | set(ledger.capacity.moments(NOW))
        places = [(resource, second) for second in sorted(edges) for resource in CONFIGURED]
        capacity = [ledger.capacity.at(*place) / UNIT for place in places]
        flows = [
            Flow(
                [[need(stage, each, *place) for place in places] for each in stage.modes],
                0,
                booking.priority,
                True,
                at,
                WAITS,
            )
            for at, (booking, stage) in enumerate(entries)
        ]
        modes, expected = best_by_the_rules(flows, capacity), []
        for at, ((booking, stage), mode) in enumerate(zip(entries, modes, strict=True)):
            if mode:
                short = (n for n in range(len(places)) if not fits(flows, with_mode(modes, at, 0), capacity[: n + 1]))
                left = None if mode == WAITS else list(stage.modes)[mode]
                expected.append((booking.commitment_id, stage.phase, left, *places[next(short)]))
        found = forecast(ledger, Overbooking(ledger, NOW), bookings, {})
        assert [(e.booking.commitment_id, e.stage.phase, e.left, e.resource, e.since) for e in found] == expected, seed
