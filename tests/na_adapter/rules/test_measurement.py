"""The smoothing of readings, with one poll every 5 s."""

import random
from dataclasses import replace
from itertools import groupby

import pytest

from na_adapter.rules.capacity import Change
from na_adapter.rules.measurement import SOURCE, Level, Smoothing, carried_over, smooth

RULE = Smoothing(ceiling=100, headroom=0.1, rise_after_s=60, max_age_s=300, unknown=20)


def amounts(readings, stored=None, rule=RULE):
    level, found = Level(stored, 0), []
    for poll, reading in enumerate(readings):
        level = smooth(level, reading, poll * 5, rule)
        found.append(level.amount)
    return found


@pytest.mark.parametrize(("reading", "amount"), [(50, 45), (0, 0), (5000, 100), (None, 20)])
def test_the_first_poll_sets_the_amount(reading, amount):
    assert amounts([reading]) == [amount]


def test_a_fall_acts_at_once():
    assert amounts([100, 40, 0]) == [90, 36, 0]


def test_a_dip_within_half_of_the_headroom_changes_nothing():
    assert amounts([100, 95, 94]) == [90, 90, 84.6]


def test_a_rise_acts_once_it_has_lasted_and_goes_to_its_lowest_reading():
    assert amounts([40, *[100] * 5, 80, *[100] * 7]) == [36] * 13 + [72]


@pytest.mark.parametrize("interruption", [40, None])
def test_a_rise_that_is_interrupted_begins_again(interruption):
    assert amounts([40, *[100] * 12, interruption, *[100] * 13]) == [36] * 26 + [90]


def test_a_small_rise_must_last_ten_times_as_long_and_does_not_delay_a_large_one():
    assert amounts([50, *[55] * 121]) == [45] * 121 + [49.5]
    assert amounts([50, *[55] * 20, *[100] * 13]) == [45] * 33 + [90]


def test_a_slight_rise_is_made_only_to_reach_the_ceiling():
    assert amounts([100, *[104] * 200])[-1] == 90
    assert amounts([110, *[112] * 200])[-1] == 100


def test_with_no_reading_the_amount_stands_and_then_falls_to_what_is_safe():
    assert amounts([100, *[None] * 61]) == [90] * 60 + [20] * 2


def test_no_reading_never_raises_the_amount():
    assert set(amounts([10, *[None] * 100])) == {9}


def test_a_stored_amount_is_treated_like_a_reading_at_the_start():
    assert amounts([100] * 13, stored=30) == [30] * 12 + [90]
    assert amounts([10], stored=30) == [9]
    assert amounts([None] * 61, stored=30) == [30] * 60 + [20]


@pytest.mark.parametrize("seed", range(10))
def test_an_hour_of_noise_makes_few_changes(seed):
    noise = random.Random(seed)
    found = amounts([noise.uniform(48, 72) for _ in range(720)])
    assert len(list(groupby(found))) <= 10
    assert min(found) >= 48 * 0.9


@pytest.mark.parametrize("headroom", [0, 0.1, 0.5])
def test_whatever_is_read_half_of_the_headroom_is_kept_and_rises_are_far_apart(headroom):
    noise = random.Random(1)
    stretches = [(noise.uniform(0, 150), noise.randrange(1, 40)) for _ in range(200)]
    readings = [mean * noise.uniform(0.9, 1.1) for mean, polls in stretches for _ in range(polls)]
    found = amounts(readings, rule=replace(RULE, headroom=headroom))
    for amount, reading in zip(found, readings, strict=True):
        assert amount <= min(100, reading * (1 - headroom / 2) + 1e-6)
    rises = [poll for poll in range(1, len(found)) if found[poll] > found[poll - 1]]
    assert len(rises) > 10
    assert all(len(set(found[poll - 13 : poll])) == 1 for poll in rises)


def test_new_settings_drop_or_cap_what_was_measured_and_nothing_else():
    theirs = Change("1", {"up": 500}, 0, source="prometheus")
    stored = [theirs, Change("2", {"up": 90, "down": 40}, 0, source=SOURCE)]
    assert carried_over(stored, {"up": 100, "down": 100}) == stored
    assert carried_over(stored, {"up": 50}) == [theirs, Change("2", {"up": 50}, 0, source=SOURCE)]
    assert carried_over(stored, {}) == [theirs]
