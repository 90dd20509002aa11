"""A drop in capacity: who is affected, what each is offered, and what the envelope then says."""

import pytest

from capbroker import Refusal
from capbroker_schemas.limits import MAX_BODY_BYTES
from tests.support.cell import Cell
from tests.support.samples import iso

FILM = (100, "video-4k", "video-hd", "video-sd")
ALL, LOWER, LOWEST = list(FILM[1:]), list(FILM[2:]), list(FILM[3:])


def filming(**priorities):
    cell = Cell()
    for key, priority in priorities.items():
        assert cell.do(key, "activate", FILM, priority=priority).ok
        cell.now += 0.01
    return cell


@pytest.mark.parametrize(
    ("uplink_mbps", "offers"),
    [
        (90, {}),
        (70, {"c": LOWER}),
        (65, {"c": LOWEST}),
        (62, {"b": LOWER, "c": LOWER}),
        (45, {"b": LOWER, "c": LOWEST}),
        (12, {"a": LOWEST, "b": LOWEST, "c": LOWEST}),
        (9, {"a": LOWEST, "b": LOWEST, "c": []}),
    ],
)
def test_among_equals_the_fewest_and_newest_step_down_and_the_offers_fit_together(uplink_mbps, offers):
    cell = filming(a=0, b=0, c=0)
    cell.set_capacity(uplink_mbps=uplink_mbps)
    assert cell.news() == {key: ("degraded", options) for key, options in offers.items()}
    assert all(cell.step_down(key, options[0]).ok for key, options in offers.items() if options)
    assert cell.allotted() == {key: next(iter(offers.get(key, ALL)), None) for key in "abc"}
    assert sum(cell.settings.profiles[each]["uplink_mbps"] for each in cell.allotted().values() if each) <= uplink_mbps


def test_a_higher_priority_keeps_its_capacity_longer():
    cell = filming(low=0, high=5)
    cell.set_capacity(uplink_mbps=32)
    assert cell.news() == {"low": ("degraded", [])}


def test_a_small_booking_is_left_alone_where_a_large_one_must_step_down_anyway():
    cell = filming(camera=5)
    cell.do("sensor", "activate", (100, "telemetry"))
    cell.set_capacity(uplink_mbps=12)
    assert cell.news() == {"camera": ("degraded", LOWER)}


def test_a_drop_reaches_only_the_bookings_of_its_own_time():
    cell = Cell()
    for start in (0, 100, 200):
        cell.do(f"at-{start}", "reserve", FILM, start_in=start)
    cell.set_capacity(uplink_mbps=12, start_at=iso(cell.now + 120), duration_s=30)
    assert cell.news() == {"at-100": ("degraded", LOWER)}


def test_a_slower_fallback_that_fits_now_is_offered_and_its_clash_ahead_only_warns():
    cell = Cell()
    slot = {"phase": "p0", "profile": "video-4k", "start": iso(cell.now), "end": iso(cell.now + 100)}
    modes = {"video-4k": 100, "video-hd": 200, "video-sd": 300}
    cell.do("a", "activate", schedule=[slot | {"modes": modes}])
    cell.do("b", "reserve", (50, "video-sd"), start_in=150)
    cell.set_capacity(uplink_mbps=12)
    assert cell.news() == {"a": ("degraded", LOWER)}
    slower = slot | {"profile": "video-hd", "end": iso(cell.now + 200), "modes": modes}
    assert cell.do("a", "switch", schedule=[slower], agreed=True).profile == "video-hd"
    cell.wait(1)
    assert [each.risk and each.risk.since for each in cell.agent.bookings.values()] == [cell.now + 149, None]


def test_what_a_flow_must_give_up_is_not_free_for_newcomers_until_it_has():
    cell = filming(a=0, b=0)
    cell.set_capacity(uplink_mbps=50)
    assert cell.do("c", "reserve", (10, "video-sd")).code == "refused"
    cell.step_down("b", "video-hd")
    assert cell.do("c", "reserve", (10, "video-sd")).ok


def test_room_for_one_upgrade_is_offered_to_the_highest_priority():
    cell = filming(high=5, low=0)
    cell.set_capacity(uplink_mbps=20)
    cell.step_down("high", "video-hd")
    cell.step_down("low", "video-hd")
    cell.news()
    cell.set_capacity(uplink_mbps=45)
    assert cell.news() == {"high": ("restored", ALL)}


def test_a_booking_that_has_not_yet_stepped_down_gets_its_capacity_back():
    cell = filming(a=0)
    cell.set_capacity(uplink_mbps=0, duration_s=5)
    assert (cell.news(), cell.allotted()) == ({"a": ("degraded", [])}, {"a": None})
    cell.wait(6)
    assert (cell.news(), cell.allotted()) == ({"a": ("restored", ALL)}, {"a": "video-4k"})


def test_a_loss_that_the_log_may_have_forgotten_is_repeated_until_it_is_answered():
    cell = filming(a=0, b=0, c=0)
    cell.set_capacity(uplink_mbps=62)
    cell.step_down("c", "video-hd")
    cell.news()
    cell.agent.remind()
    assert cell.news() == {"b": ("degraded", LOWER)}


@pytest.mark.parametrize("change", [{}, {"uplink": 5}, {"uplink_mbps": 5, "start_at": iso(1), "duration_s": 5}])
def test_a_change_that_means_nothing_is_refused(change):
    cell = filming(a=0)
    with pytest.raises(Refusal):
        cell.set_capacity(**change)
    assert cell.news() == {}


def test_the_envelope_lists_what_can_be_carried_and_counts_what_is_free():
    cell = Cell()
    for key in "abc":
        cell.do(key, "reserve", FILM)
    cell.set_capacity(uplink_mbps=12, start_at=iso(cell.now + 500), duration_s=100)
    segments = [
        (segment.end.timestamp() - cell.now, getattr(segment.profiles.get("video-4k"), "available", None))
        for segment in cell.envelope().segments
    ]
    assert segments == [(100, 0), (500, 3), (600, None), (86400, 3)]


def test_a_large_ledger_gives_a_small_envelope_that_never_promises_more():
    profiles = {f"{'profile' * 8}-{n}": {"uplink_mbps": 1 + n} for n in range(256)}
    cell = Cell(capacity={"uplink_mbps": 1000}, profiles=profiles)
    first = next(iter(profiles))
    for n in range(3000):
        cell.do(f"k{n}", "reserve", (50 + n % 70, first), start_in=n * 7.3)
    envelope = cell.envelope()
    assert len(envelope.encode()) <= MAX_BODY_BYTES
    for segment in envelope.segments:
        middle = (segment.start.timestamp() + segment.end.timestamp()) / 2 - cell.now
        assert segment.profiles[first].available <= 1000 - cell.uplink(at=middle)


def test_a_large_ledgers_envelope_is_free_again_where_its_last_booking_ends():
    cell = Cell(capacity={"uplink_mbps": 1000, "downlink_mbps": 1000})
    for n in range(3000):
        cell.do(f"k{n}", "reserve", (10, "video-sd"), start_in=n * 7)
    last = cell.envelope().segments[-1]
    assert (last.start.timestamp() - cell.now, last.profiles["video-sd"].available) == (2999 * 7 + 10, 250)
