"""What makes a large ledger quick changes no answer. Each shortcut is held against the long way round."""

from itertools import pairwise
from random import Random
from unittest.mock import patch

import pytest

from na_adapter.rules.flows import Flows
from na_adapter.rules.session import Report
from na_adapter.rules.timeline import Timeline
from tests.support.cell import Cell
from tests.support.samples import iso

PROFILES = {
    "detect": {"uplink_mbps": 4, "gpu": 2},
    "video-4k": {"uplink_mbps": 30},
    "video-hd": {"uplink_mbps": 10, "gpu": 1},
    "telemetry": {"uplink_mbps": 1},
}


@pytest.fixture(autouse=True)
def deep_trees():
    with patch("na_adapter.rules.timeline._BLOCK", 4):
        yield


@pytest.mark.parametrize("seed", range(10))
def test_a_timeline_agrees_with_a_list_of_every_second(seed):
    random, timeline, booked, levels = Random(seed), Timeline(), [], [0] * 200
    for turn in range(400):
        if booked and random.random() < turn / 400:  # It grows, and then drains.
            start, end, amount = booked.pop(random.randrange(len(booked)))
            amount = -amount
        else:
            start = random.randrange(150)
            booked.append((start, end := start + random.randrange(40), amount := random.randint(1, 9)))
        timeline.add(start, end, amount)
        levels[start:end] = [level + amount for level in levels[start:end]]
        if turn < seed * 10 or random.random() < 0.5:
            continue
        since, until = sorted(random.sample(range(200), 2))
        limit = random.randint(-1, max(levels) + 1)
        above = [False, *(level > limit for level in levels[since:until])]
        edges = [since + at for at, (before, after) in enumerate(pairwise(above)) if before != after]
        assert timeline.first_above(limit, since, until) == next(iter(edges), None)
        assert list(timeline.edges(limit, since, until)) == edges
        assert (timeline.level(since), timeline.peak(since, until)) == (levels[since], max(levels[since:until]))
        steps = [(at, after) for at, (before, after) in enumerate(pairwise([0, *levels])) if before != after]
        assert list(timeline.steps()) == steps


def busy_day(seed, same_durations):
    """All that a crowded cell says, as workflows come, move and go, and capacity falls and rises."""
    random, cell = Random(seed), Cell(capacity={"uplink_mbps": 150, "gpu": 10}, profiles=PROFILES)
    for _ in range(150):
        key, dice = f"k{random.randrange(14)}", random.random()
        if dice < 0.55:
            action = random.choice(["reserve", "switch"])
            start, schedule = cell.now + (random.randrange(30) if action == "reserve" else 0), []
            for index in range(random.randint(1, 3)):
                seconds, declared = random.randint(5, 40), random.sample(list(PROFILES), random.randint(1, 3))
                modes = {each: seconds if same_durations else random.randint(5, 40) for each in declared}
                profile = random.choice(declared)
                times = {"start": iso(start), "end": iso(start + modes[profile])}
                schedule.append({"phase": f"p{index}", "profile": profile, "modes": modes} | times)
                start += modes[profile] + random.choice([0, 0, 10])
            cell.do(key, action, schedule=schedule, priority=random.randrange(3))
        elif dice < 0.65:
            cell.do(key, "release")
        elif dice < 0.7:
            cell.agent.take_report(f"robot.{key}", Report("lost", random.choice(list(PROFILES)), "radio"), cell.now)
        elif dice < 0.85:
            amount = random.choice([{"uplink_mbps": random.randrange(150)}, {"gpu": random.randrange(10)}])
            start_at = iso(cell.now + random.choice([0, 20]))
            cell.now += 0 if same_durations else 1
            cell.set_capacity(**amount, start_at=start_at, duration_s=random.randint(5, 40))
        cell.wait(random.choice([0.125, 0.5, 3] if same_durations else [1, 3]))
    assert {"degraded", "restored"} <= {getattr(each, "kind", None) for _, each in cell.agent.changes.messages}
    return cell.agent.changes.messages


@pytest.mark.parametrize("same_durations", [True, False])
@pytest.mark.parametrize("seed", [0, 1, 18, 25, 37, 39])
def test_offers_and_losses_are_those_of_allotting_everybody_every_time(seed, same_durations):
    def allot_everybody(flows, now):
        flows.allot_soon()
        return allot(flows, now)

    quickly, allot = busy_day(seed, same_durations), Flows.allot
    with patch.object(Flows, "allot", allot_everybody):
        assert busy_day(seed, same_durations) == quickly


def test_a_crowded_cell_in_which_nothing_happens_is_not_worked_out_again():
    cell = Cell()
    for key in "abc":
        cell.do(key, "activate", (100, "video-4k", "video-sd"))
    cell.set_capacity(uplink_mbps=13)
    cell.wait(1)
    with patch("na_adapter.rules.flows.allot") as allot, patch("na_adapter.rules.lookout.forecast") as forecast:
        for _ in range(50):
            cell.wait(1)
    assert (allot.call_count, forecast.call_count) == (0, 0)
