"""The Network Agent's side of the contract: revisions, admission over time, and the network's own reports."""

from capbroker_schemas.capacity import CapacityChange
from na_adapter.rules.session import Refused, Report, Unavailable
from tests.support.cell import Cell
from tests.support.samples import iso

FILM = (100, "video-4k", "video-hd", "video-sd")
ONE_CAMERA = {"capacity": {"uplink_mbps": 35, "downlink_mbps": 200}}


def test_a_trajectory_is_admitted_whole_or_not_at_all():
    cell = Cell(**ONE_CAMERA)
    assert cell.do("a", "reserve", FILM, start_in=150).ok
    refusal = cell.do("b", "reserve", (100, "telemetry"), FILM)
    assert (refusal.code, cell.uplink(at=50)) == ("refused", 0)
    assert "30 more uplink_mbps" in refusal.reason


def test_bookings_that_follow_each_other_share_the_capacity():
    cell = Cell(**ONE_CAMERA)
    assert [cell.do(f"k{start}", "reserve", FILM, start_in=start).ok for start in (0, 200, 100, 299)] == [1, 1, 1, 0]


def test_a_booking_moves_with_its_workflow_and_a_refusal_keeps_it():
    cell = Cell(**ONE_CAMERA)
    cell.do("a", "reserve", FILM, start_in=500)
    cell.do("b", "reserve", FILM, start_in=150)
    assert cell.do("a", "activate", FILM).ok
    assert (cell.uplink(), cell.uplink(at=550)) == (30, 0)
    refusal = cell.do("b", "activate", FILM)
    assert (refusal.code, refusal.supportable) == ("refused", {"p0": ["video-sd"]})
    assert cell.uplink(at=200) == 30


def test_a_workflow_that_starts_early_takes_what_is_left_and_hears_when_there_is_room():
    cell = Cell(**ONE_CAMERA)
    cell.do("a", "activate", FILM)
    cell.do("b", "reserve", FILM, start_in=150)
    assert cell.do("b", "activate", FILM, agreed=True).profile == "video-sd"
    cell.wait(1)
    assert "a" not in cell.news()
    cell.do("a", "release")
    cell.wait(1)
    assert cell.news() == {"b": ("restored", list(FILM[1:]))}


def test_both_bookings_are_held_while_the_network_is_asked():
    cell = Cell(**ONE_CAMERA)
    cell.do("a", "activate", FILM)
    call = cell.agent.begin(cell.command("a", "switch", (200, "video-hd")), cell.now)
    assert (cell.uplink(), cell.uplink(at=150)) == (30, 10)
    cell.finish(call, Refused("no"))
    assert (cell.uplink(), cell.uplink(at=150), cell.result(call.command).profile) == (30, 0, "video-4k")


def test_a_repeat_gets_its_first_answer_unless_that_was_retryable():
    cell = Cell(**ONE_CAMERA)
    cell.do("a", "reserve", FILM)
    refused = cell.command("b", "reserve", FILM)
    first = cell.send(refused)
    cell.do("a", "release")
    assert cell.send(refused) == first

    command = cell.command("c", "activate", FILM)
    assert cell.send(command, Unavailable("timeout")).code == "unavailable"
    assert cell.send(command).ok
    assert cell.agent.begin(command, cell.now) is None


def test_a_late_reserve_cannot_bring_a_reservation_back():
    cell = Cell()
    reserve, release = cell.command("a", "reserve", FILM), cell.command("a", "release")
    assert cell.send(release).ok
    answer = cell.send(reserve)
    assert (answer.code, answer.latest, cell.uplink()) == ("superseded", release.policy_revision, 0)


def test_a_command_past_its_not_after_is_not_carried_out():
    cell = Cell()
    assert (cell.do("a", "activate", FILM, not_after=iso(cell.now - 1)).code, cell.uplink()) == ("expired", 0)


def test_an_unknown_profile_is_refused_by_name():
    assert "'hologram'" in Cell().do("a", "reserve", (10, "hologram")).reason


def test_an_applied_profile_stays_booked_past_its_end():
    cell = Cell(**ONE_CAMERA)
    cell.do("a", "activate", FILM, (50, "telemetry"))
    cell.wait(500)
    assert (cell.uplink(), cell.news()) == (30, {})
    assert cell.do("b", "reserve", FILM).code == "refused"


def test_an_overrun_is_noticed_however_many_phases_have_ended_early_meanwhile():
    cell = Cell()
    cell.do("a", "activate", FILM)
    for _ in range(1100):
        cell.do("brief", "activate", (900, "telemetry"))
        cell.do("brief", "release")
    cell.wait(500)
    assert cell.uplink() == 30


def test_an_overrun_that_collides_warns_the_one_at_fault_and_costs_it_only_once_the_other_starts():
    cell = Cell(**ONE_CAMERA)
    cell.do("late", "activate", FILM)
    cell.do("next", "reserve", FILM, start_in=110)
    cell.wait(105)
    assert cell.news() == {}
    cell.wait(5)
    assert (list(cell.news()), cell.allotted()) == (["late"], {"late": "video-4k"})
    assert cell.agent.bookings["robot.late"].risk.phase == "p0"
    assert cell.do("next", "activate", FILM, agreed=True).profile == "video-4k"
    assert cell.news() == {"late": ("degraded", ["video-sd"])}


def test_a_reservation_that_a_drop_overtakes_is_told():
    cell = Cell()
    call = cell.agent.begin(cell.command("a", "reserve", FILM), cell.now)
    cell.set_capacity(uplink_mbps=12)
    cell.finish(call)
    assert cell.result(call.command).ok
    assert cell.news() == {"a": ("degraded", ["video-hd", "video-sd"])}


def test_room_that_an_overrun_gave_up_during_a_call_is_not_booked_twice():
    cell = Cell(**ONE_CAMERA)
    cell.do("a", "activate", (10, "telemetry"), FILM)
    call = cell.agent.begin(cell.command("a", "switch", (10, "telemetry"), FILM), cell.now)
    cell.wait(11)
    assert cell.do("b", "reserve", (0.5, "video-4k")).ok
    cell.finish(call)
    assert cell.uplink(at=0.25) <= 35


def test_the_networks_reports_become_capability_changes():
    cell = Cell()
    cell.do("a", "activate", FILM)
    cell.agent.take_report("robot.a", Report("degraded", "video-4k", "radio", profile="video-sd"), cell.now)
    assert cell.news() == {"a": ("degraded", ["video-sd"])}
    cell.wait(90)
    assert cell.news() == {}
    cell.agent.take_report("robot.a", Report("restored", "video-4k", "radio"), cell.now)
    assert cell.news() == {"a": ("restored", list(FILM[1:]))}
    cell.agent.take_report("robot.a", Report("lost", "telemetry", "an earlier phase's"), cell.now)
    assert cell.news() == {}


def test_a_profile_that_the_network_failed_on_is_offered_again_after_a_while():
    cell = Cell()
    cell.do("a", "activate", FILM)
    cell.agent.take_report("robot.a", Report("lost", "video-4k", "terminated"), cell.now)
    assert cell.news() == {"a": ("lost", ["video-hd", "video-sd"])}
    cell.step_down("a", "video-hd")
    cell.wait(59)
    assert cell.news() == {}
    cell.wait(2)
    assert cell.news() == {"a": ("restored", list(FILM[1:]))}


def test_a_lost_flow_with_no_fallback_gets_one_more_try():
    cell = Cell()
    cell.do("a", "activate", (100, "telemetry"))
    for options in (["telemetry"], []):
        cell.agent.take_report("robot.a", Report("lost", "telemetry", "terminated"), cell.now)
        assert cell.news() == {"a": ("lost", options)}
        cell.do("a", "switch", (100, "telemetry"))


def visit(cell, start_in, phase="p0"):
    return {
        "phase": phase,
        "profile": "video-4k",
        "start": iso(cell.now + start_in),
        "end": iso(cell.now + start_in + 100),
    }


def test_the_time_that_a_workflow_spends_in_another_domain_is_free_for_others():
    cell = Cell(**ONE_CAMERA)
    assert cell.do("roamer", "activate", schedule=[visit(cell, 0), visit(cell, 300, "p2")]).ok
    assert cell.do("between", "reserve", FILM, start_in=150).ok
    cell.wait(100)
    left = cell.do("roamer", "reserve", schedule=[visit(cell, 200, "p2")], phase="p1")
    assert (left.ok, left.profile) == (True, None)
    cell.wait(20)  # It is away, so the phase that it has left does not overrun.
    assert ([cell.uplink(at=at) for at in (0, 50, 150, 200)], cell.news()) == ([0, 30, 0, 30], {})


def test_a_return_that_slips_into_anothers_time_is_at_risk_until_that_is_free():
    cell = Cell(**ONE_CAMERA)
    cell.do("roamer", "reserve", schedule=[visit(cell, 200)])
    cell.do("meanwhile", "activate", FILM)
    cell.do("in-the-way", "reserve", (100, "video-4k"), start_in=350)
    assert cell.do("roamer", "reserve", schedule=[visit(cell, 300)]).code == "refused"
    assert cell.do("roamer", "reserve", schedule=[visit(cell, 300)], agreed=True).ok
    cell.wait(1)
    assert (list(cell.news()), cell.agent.bookings["robot.roamer"].risk.since) == (["roamer"], cell.now + 349)
    cell.do("in-the-way", "release")
    cell.wait(1)
    assert (cell.news(), cell.agent.bookings["robot.roamer"].risk) == ({"roamer": ("restored", ["video-4k"])}, None)


def test_the_repeat_of_a_call_with_no_known_outcome_needs_room_too():
    cell = Cell(**ONE_CAMERA)
    cell.do("a", "activate", FILM)
    call = cell.agent.begin(cell.command("b", "activate", (100, "video-sd")), cell.now)
    assert cell.agent.occupy(call.booking, "video-sd", cell.now)
    assert cell.agent.occupy(call.booking, "video-sd", cell.now)
    cell.agent.change_capacity(CapacityChange.model_validate({"uplink_mbps": 25}), cell.now)
    assert not cell.agent.occupy(call.booking, "video-sd", cell.now)
