"""A capability change is never lost, and good news never ends a commitment."""

import pytest

from broker.model.inputs import AnnouncedLate
from capbroker import Code
from tests.support.desk import ID, Desk
from tests.support.samples import PROFILES, inspection, iso

HD, SD, FOUR_K = ({"choices": {"inspect": profile}} for profile in ("video-hd", "video-sd", "video-4k"))
AUTO = inspection(recovery="auto")

LOSSES = {
    "a report with options": lambda desk: desk.report("degraded", supportable={"inspect": ["video-hd", "video-sd"]}),
    "a bare report": lambda desk: desk.report("degraded"),
    "a report with empty fields": lambda desk: desk.report("degraded", profile="", policy_revision=0, supportable={}),
    "a lost flow": lambda desk: desk.report("lost"),
    "an envelope": lambda desk: desk.publish(PROFILES[:3]),
}


def downgraded(trajectory=None):
    desk = Desk().reach("recovering", trajectory)
    if not trajectory:
        desk.send("adapt", HD)
    desk.answer()
    assert (desk.state, desk.commitment.enforcement.profile) == ("active", "video-hd")
    return desk


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_a_loss_is_announced_with_options_and_a_deadline(loss):
    desk = Desk().reach("active")
    loss(desk)
    detail = desk.last("cap_change").detail
    assert (desk.state, detail.options) == ("recovering", {"inspect": ["video-hd", "video-sd"]})
    assert detail.deadline.timestamp() == pytest.approx(desk.now + 30, abs=0.01)
    assert desk.commitment.schedule[0].profile == "video-4k"


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_auto_takes_the_best_that_fits_through_the_same_states(loss):
    desk = Desk().reach("active", AUTO)
    loss(desk)
    assert desk.wanted == ("switch", "video-hd")
    desk.answer()
    assert desk.story[-3:] == ["cap_change", "adapt", "recover_ack"]


def test_a_refused_switch_is_a_capability_change():
    desk = Desk().reach("committed")
    desk.send("start")
    desk.answer()
    desk.send("phase", {"phase": "inspect"})
    desk.refuse(profile="telemetry")
    assert (desk.state, desk.commitment.enforcement.profile) == ("recovering", "telemetry")
    assert desk.last("cap_change").detail.options == {"inspect": ["video-hd", "video-sd"]}


def test_a_refusal_that_names_a_later_phase_does_not_blame_the_current_one():
    desk = Desk().reach("committed", AUTO)
    desk.send("start")
    desk.refuse(supportable={"inspect": ["video-sd"]})
    assert [slot.profile for slot in desk.policies[-1].schedule] == ["telemetry", "video-sd", "video-sd"]


def test_a_fallback_that_the_network_has_taken_shows_and_is_followed():
    desk = Desk().reach("active", AUTO)
    desk.report("degraded", profile="video-sd")
    assert (desk.commitment.enforcement.profile, desk.wanted) == ("video-sd", ("switch", "video-sd"))


def test_an_acceptance_at_a_fallback_is_a_capability_change():
    desk = Desk().reach("committed")
    desk.send("start")
    desk.send("phase", {"phase": "inspect"})
    desk.answer(profile="video-sd")
    assert (desk.state, desk.last("cap_change").detail.options) == ("recovering", {"inspect": ["video-sd"]})


def test_a_lost_flow_that_can_be_had_again_is_applied_anew():
    desk = Desk().reach("active")
    desk.report("lost", supportable={"inspect": ["video-4k", "video-hd", "video-sd"]})
    assert (desk.state, desk.wanted) == ("recovering", ("switch", "video-4k"))
    desk.answer()
    assert desk.state == "active"


@pytest.mark.parametrize("state", ["pending", "committed"])
def test_a_change_before_start_is_held_and_keeps_nothing_from_the_first_phase(state):
    desk = Desk().reach(state)
    desk.report("degraded", supportable={"inspect": ["video-sd"]})
    desk.answer()
    desk.wait(100)
    assert desk.send("start").commitment.state == "recovering"
    assert [policy.action for policy in desk.policies] == ["reserve", "activate"]
    desk.answer()
    desk.wait(100)
    desk.send("adapt", SD)
    desk.answer()
    assert (desk.state, desk.commitment.enforcement.profile) == ("active", "telemetry")


@pytest.mark.parametrize("loss", ["a report with options", "an envelope"])
def test_a_held_change_is_dropped_once_the_plan_fits_again(loss):
    desk = Desk().reach("committed")
    LOSSES[loss](desk)
    desk.publish()
    desk.report("restored")
    assert (desk.send("start").commitment.state, desk.wanted) == ("active", ("activate", "telemetry"))


@pytest.mark.parametrize(
    ("loss", "gain"), [("a bare report", lambda d: d.report("restored")), ("an envelope", Desk.publish)]
)
def test_a_recovering_commitment_applies_its_plan_anew_once_it_fits(loss, gain):
    desk = Desk().reach("active")
    LOSSES[loss](desk)
    sent = len(desk.policies)
    gain(desk)
    assert (desk.state, len(desk.policies), desk.wanted) == ("recovering", sent + 1, ("switch", "video-4k"))
    desk.answer()
    assert desk.story[-1] == "recover_ack"


def test_a_late_or_second_report_is_recorded_and_moves_nothing():
    desk = downgraded()
    sent = len(desk.policies)
    desk.report("degraded", supportable={"inspect": ["video-hd", "video-sd"]})
    desk.report("degraded", policy_revision=desk.policies[-2].policy_revision)
    desk.report("lost", policy_revision=desk.policies[-2].policy_revision)
    assert (desk.state, desk.story[-3:], len(desk.policies)) == ("active", ["cap_change"] * 3, sent)


def test_a_second_loss_does_not_extend_the_deadline():
    desk = Desk().reach("recovering")
    desk.wait(20)
    desk.report("degraded", supportable={"inspect": ["video-sd"]})
    desk.wait(11)
    assert desk.state == "aborted"


def test_an_announcement_that_an_outage_delayed_extends_the_deadline():
    desk = Desk().reach("recovering")
    desk.now += 100
    desk.apply(AnnouncedLate(ID))
    desk.wait(29)
    assert desk.state == "recovering"
    assert desk.last("cap_change").detail.deadline.timestamp() == pytest.approx(desk.now + 1, abs=0.01)


@pytest.mark.parametrize(
    ("body", "code"),
    [
        (FOUR_K, Code.NOT_SUPPORTABLE),
        ({"choices": {"report": "telemetry"}}, Code.NOT_SUPPORTABLE),
        ({"choices": {"inspect": "telemetry"}}, Code.INVALID_REQUEST),
        ({"choices": {"approach": "telemetry"}}, Code.INVALID_REQUEST),
        ({"phases": [{"name": "approach", "profile": "telemetry", "duration_s": 1}]}, Code.INVALID_REQUEST),
        ({"phases": [{"name": f"p{n}", "profile": "telemetry", "duration_s": 1} for n in range(256)]}, Code.TOO_LARGE),
    ],
)
def test_an_adapt_that_does_not_fit_is_refused_and_may_be_tried_again(body, code):
    desk = Desk().reach("recovering")
    before = desk.records.copy()
    assert (desk.send("adapt", body).error.code, desk.records) == (code, before)
    assert desk.send("adapt", HD) is None


def test_the_network_may_refuse_while_an_option_remains_and_the_recovery_still_has_its_time():
    desk = Desk().reach("recovering")
    for body, state in [(HD, "recovering"), (HD, "recovering"), (SD, "recovering")]:
        desk.send("adapt", body)
        desk.refuse()
        assert (desk.late_verdicts[-1].error.code, desk.state) == (Code.NETWORK_REFUSED, state)
    desk.wait(2.1)
    assert desk.commitment.options == {"inspect": ["video-hd", "video-sd"]}
    desk.wait(28)
    assert (desk.story[-1], desk.wanted) == ("timeout", ("release", None))


def test_auto_works_down_the_list_again_and_again_and_fails_only_at_the_deadline():
    desk = Desk().reach("recovering", AUTO)
    for _ in range(14):
        for profile in ("video-hd", "video-sd"):
            assert (desk.state, desk.wanted) == ("recovering", ("switch", profile))
            desk.refuse(profile=None)
        desk.wait(2.1)
    desk.refuse(profile=None)
    desk.refuse(profile=None)
    desk.wait(1)
    assert (desk.state, desk.story[-1]) == ("aborted", "recover_fail")


def test_auto_takes_the_best_fallback_now_and_shows_the_later_phase_that_this_puts_at_risk():
    desk = Desk().reach("active", AUTO)
    desk.publish(PROFILES[:3], window_s=450)
    desk.answer()
    assert (desk.state, desk.wanted, desk.commitment.at_risk.phase) == ("active", ("switch", "video-hd"), "report")


def test_a_network_that_refuses_a_later_phase_is_asked_for_the_current_one_without_it():
    desk = Desk().reach("committed", AUTO)
    desk.send("start")
    desk.refuse(supportable={"inspect": []})
    assert [slot.phase for slot in desk.policies[-1].schedule] == ["approach"]
    desk.answer()
    assert (desk.state, desk.commitment.enforcement.profile, desk.commitment.at_risk.phase) == (
        "active",
        "telemetry",
        "inspect",
    )
    desk.report("restored")
    assert [slot.phase for slot in desk.policies[-1].schedule] == ["approach", "inspect", "report"]


def test_auto_follows_a_gap_in_the_envelope_just_before_it_and_returns_after_it():
    desk = Desk().reach("active", AUTO)
    lists = [(0, 100, PROFILES), (100, 110, PROFILES[:3]), (110, 9000, PROFILES)]
    desk.publish(
        segments=[
            {"start": iso(desk.now + a), "end": iso(desk.now + b), "profiles": {p: {"available": 1} for p in listed}}
            for a, b, listed in lists
        ]
    )
    desk.wait(97.9)
    assert (desk.state, desk.wanted, desk.commitment.at_risk.phase) == ("active", ("switch", "video-4k"), "inspect")
    desk.wait(0.2)
    desk.answer()
    assert (desk.state, desk.wanted) == ("active", ("switch", "video-hd"))
    desk.wait(12)
    desk.answer()
    assert (desk.state, desk.wanted) == ("active", ("switch", "video-4k"))


def test_good_news_that_brings_nothing_is_not_passed_on():
    desk = Desk().reach("active")
    told = len(desk.events)
    desk.report("restored")
    assert len(desk.events) == told


def test_auto_waits_for_a_fresh_envelope():
    desk = Desk().reach("active", AUTO)
    desk.publish(ttl_s=1)
    desk.wait(2)
    desk.report("degraded")
    assert (desk.state, desk.wanted) == ("recovering", ("switch", "video-4k"))
    desk.publish()
    assert desk.wanted == ("switch", "video-hd")


def test_restored_announces_better_options_and_leaves_ask_active():
    desk = downgraded()
    sent = len(desk.policies)
    desk.report("restored")
    assert (desk.state, len(desk.policies)) == ("active", sent)
    assert desk.last("cap_change").detail.options == {"inspect": ["video-4k", "video-hd", "video-sd"]}


def test_restored_takes_away_nothing_that_is_in_use():
    desk = downgraded()
    desk.report("restored", supportable={"inspect": []})
    assert desk.state == "active"


def test_auto_takes_good_news_but_does_not_overrule_the_agents_own_choice():
    desk = downgraded(AUTO)
    desk.report("restored")
    desk.answer()
    assert (desk.state, desk.commitment.enforcement.profile) == ("active", "video-4k")
    desk.send("adapt", SD)
    desk.answer()
    desk.publish()
    assert (desk.state, desk.wanted) == ("active", ("switch", "video-sd"))


@pytest.mark.parametrize("trajectory", [None, AUTO], ids=["ask", "auto"])
def test_a_refused_upgrade_leaves_the_old_plan_going(trajectory):
    desk = downgraded(trajectory)
    valid_until = desk.commitment.valid_until
    desk.report("restored")
    if not trajectory:
        desk.send("adapt", FOUR_K)
    sent = len(desk.policies)
    desk.refuse()
    assert (desk.state, desk.story[-1], len(desk.policies)) == ("active", "adapt_fail", sent)
    assert (desk.commitment.enforcement.profile, desk.commitment.valid_until) == ("video-hd", valid_until)
    desk.report("degraded")
    assert desk.state == "recovering"


def test_an_unanswered_upgrade_leaves_the_old_plan_going_and_puts_it_back():
    desk = downgraded()
    desk.report("restored")
    desk.send("adapt", FOUR_K, "a")
    upgrade = desk.policies[-1].policy_revision
    desk.wait(31)
    assert (desk.state, desk.late_verdicts[-1].error.code) == ("active", Code.NETWORK_REFUSED)
    assert desk.wanted == ("switch", "video-hd")
    desk.answer(policy_revision=upgrade)
    assert desk.send("adapt", FOUR_K, "a").duplicate  # A late copy must not undo what its sender was told.
    assert desk.commitment.schedule[0].profile == "video-hd"


def test_an_upgrade_that_a_change_spoils_leaves_the_old_plan_going():
    desk = downgraded()
    desk.report("restored")
    desk.send("adapt", FOUR_K)
    desk.report("degraded", supportable={"inspect": ["video-hd"]})
    assert (desk.state, desk.late_verdicts[-1].error.code) == ("active", Code.SUPERSEDED)
    assert desk.wanted == ("switch", "video-hd")


def test_an_upgrade_late_in_a_phase_speeds_up_only_the_work_that_is_left():
    desk = downgraded()
    desk.wait(378)
    desk.report("restored")
    desk.send("adapt", FOUR_K)
    desk.answer()
    assert desk.commitment.schedule[0].end.timestamp() == pytest.approx(desk.now + 30, abs=0.01)


def test_new_phases_replace_the_current_and_later_ones_once_accepted():
    desk = Desk().reach("active")
    desk.wait(100)
    phases = [
        {"name": "inspect", "profile": "video-hd", "duration_s": 900},
        {"name": "dock", "profile": "telemetry", "duration_s": 30},
    ]
    desk.send("adapt", {"phases": phases})
    assert desk.commitment.trajectory.phases[-1].name == "report"
    desk.answer()
    assert [phase.name for phase in desk.commitment.trajectory.phases] == ["approach", "inspect", "dock"]
    assert desk.commitment.valid_until.timestamp() == pytest.approx(desk.now + 800 + 30 + 120, abs=0.01)
    assert desk.send("phase", {"phase": "dock"}).ok


@pytest.mark.parametrize(
    ("overtake", "code"),
    [
        (lambda desk: desk.send("adapt", SD), Code.SUPERSEDED),
        (lambda desk: desk.send("phase", {"phase": "report"}), Code.SUPERSEDED),
        (lambda desk: desk.report("degraded", supportable={"inspect": ["video-sd"]}), Code.SUPERSEDED),
        (lambda desk: desk.send("done"), Code.ALREADY_ENDED),
        (lambda desk: desk.wait(31), Code.TIMEOUT),
    ],
)
def test_an_overtaken_adapt_gets_a_verdict_and_its_result_moves_nothing(overtake, code):
    desk = Desk().reach("recovering")
    desk.send("adapt", HD)
    overtaken = desk.policies[-1].policy_revision
    overtake(desk)
    assert desk.late_verdicts[-1].error.code == desk.last("rejected").detail.error.code == code
    on_record = [event.commitment for event in desk.events if event.type != "rejected"]
    assert desk.commitment == on_record[-1]
    desk.answer(policy_revision=overtaken)
    assert desk.state != "active"


def test_going_on_to_a_phase_that_fits_ends_the_recovery():
    desk = Desk().reach("recovering")
    desk.send("phase", {"phase": "report"})
    desk.answer()
    assert (desk.state, desk.commitment.enforcement.profile) == ("active", "video-sd")


def test_going_on_to_a_phase_that_does_not_fit_sends_nothing():
    desk = Desk().reach("active")
    desk.report("degraded", supportable={"inspect": [], "report": ["telemetry"]})
    desk.now += 290
    sent = len(desk.policies)
    assert desk.send("phase", {"phase": "report"}).ok
    assert (desk.state, len(desk.policies)) == ("recovering", sent)
    assert desk.last("cap_change").detail.options == {"report": ["telemetry"]}


def test_a_workflow_that_runs_into_a_gap_by_being_early_goes_to_recovery():
    desk = Desk()
    whole = {"start": iso(desk.now), "end": iso(desk.now + 9000), "profiles": {p: {"available": 1} for p in PROFILES}}
    gap = {"start": whole["start"], "end": iso(desk.now + 100), "profiles": {p: {"available": 1} for p in PROFILES[:3]}}
    desk.publish(segments=[gap, whole | {"start": gap["end"]}])
    desk.reach("committed").send("start")
    assert desk.send("phase", {"phase": "inspect"}).commitment.state == "recovering"
    assert desk.wanted == ("activate", "telemetry")


@pytest.mark.parametrize(("running", "state"), [(None, "active"), ("approach", "active"), ("inspect", "recovering")])
def test_a_limit_on_the_current_phase_counts_only_from_a_network_agent_that_knows_it_to_run(running, state):
    desk = Desk().reach("active", AUTO)
    standing = {"serial": 1, "supportable": {"inspect": []}, "running": running}
    desk.report("degraded", profile="video-4k", standing=standing)
    assert desk.state == state
