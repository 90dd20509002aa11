"""One commitment for each key, and one effect for each request (I2)."""

import pytest

from capbroker import Code
from tests.support.desk import Desk
from tests.support.samples import inspection, iso


def test_a_resubmission_gets_the_commitment_as_it_is_now_even_after_its_envelope_expired():
    desk = Desk()
    trajectory = inspection(envelope_id=desk.publish(ttl_s=10))
    desk.reach("active", trajectory).wait(20)
    sent = len(desk.policies)
    verdict = desk.send("submit", trajectory)
    assert (verdict.ok, verdict.duplicate, verdict.commitment) == (True, True, desk.commitment)
    assert len(desk.policies) == sent


def respelt():
    trajectory = inspection(domain="default", priority=0, recovery="ask", envelope_id="other", min_confidence=0)
    trajectory["phases"][0] |= {"fallbacks": [], "duration_s": 120.0}
    return dict(reversed(trajectory.items())) | {"start_at": None}


def test_the_fingerprint_is_of_the_meaning():
    desk = Desk().reach("committed")
    assert desk.send("submit", respelt()).duplicate


def test_times_addresses_and_fallback_durations_count_by_value():
    def trajectory(start_at, address, ports, **fallback):
        phase = {
            "name": "film",
            "profile": "video-4k",
            "duration_s": 9,
            "fallbacks": [{"profile": "video-sd"} | fallback],
        }
        return inspection(start_at=start_at, device={"ipv6": address, "ports": ports}, phases=[phase])

    desk = Desk().reach("committed", trajectory("2030-03-17T18:00:00Z", "2001:db8::1", [1, 2]))
    assert desk.send("submit", trajectory("2030-03-17T20:00:00+02:00", "2001:DB8:0::1", [2, 1], duration_s=9)).duplicate


@pytest.mark.parametrize(
    "change",
    [{"priority": 1}, {"recovery": "auto"}, {"workflow_id": "x"}, {"device": {"ipv4": "10.0.0.9"}}, {"domain": "yard"}],
)
def test_another_trajectory_is_a_key_collision(change):
    desk = Desk().reach("committed")
    before = desk.commitment
    verdict = desk.send("submit", inspection(**change))
    assert (verdict.error.code, verdict.commitment, desk.commitment) == (Code.KEY_COLLISION, before, before)


def test_the_fingerprint_survives_new_phases():
    desk = Desk().reach("active")
    desk.send("adapt", {"phases": [{"name": "inspect", "profile": "video-sd", "duration_s": 5}]})
    desk.answer()
    assert desk.send("submit", inspection()).duplicate


def test_a_repeat_of_an_undecided_request_waits_and_sends_nothing():
    desk = Desk().reach("pending")
    assert desk.send("submit", inspection()) is None
    assert len(desk.policies) == 1


def test_a_repeated_verb_gets_its_first_verdict():
    desk = Desk().reach("committed")
    first = desk.send("start", request_id="a")
    desk.send("done", request_id="a")  # The scope of a Request-Id is one verb.
    again = desk.send("start", request_id="a")
    assert (again.duplicate, again.commitment, desk.state) == (True, first.commitment, "released")


def test_a_repeated_refusal_stays_a_refusal():
    desk = Desk().reach("pending")
    assert desk.send("start", request_id="a").error.code is Code.ILLEGAL_TRANSITION
    desk.answer()
    assert desk.send("start", request_id="a").error.code is Code.ILLEGAL_TRANSITION
    assert desk.send("start", request_id="b").ok


def test_a_request_id_with_another_body_collides_and_displaces_nothing():
    desk = Desk().reach("recovering")
    adapt = {"choices": {"inspect": "video-hd"}}
    assert desk.send("adapt", adapt, "a") is None
    assert desk.send("adapt", adapt, "a") is None
    for _ in ("undecided", "decided"):
        assert desk.send("adapt", {"choices": {"inspect": "video-sd"}}, "a").error.code is Code.KEY_COLLISION
        desk.answer()
    assert desk.send("adapt", adapt, "a").commitment == desk.late_verdicts[-1].commitment
    assert desk.story.count("adapt") == 1


def test_a_retryable_refusal_is_not_remembered():
    desk = Desk().reach("committed")
    desk.publish(ttl_s=1)
    desk.wait(2)
    assert desk.send("start", request_id="a").error.retryable
    desk.publish()
    assert desk.send("start", request_id="a").ok


def test_a_submission_refused_before_pending_leaves_its_key_free():
    desk = Desk()
    assert desk.send("submit", inspection(domain="moon"), "a").error.code is Code.UNKNOWN_DOMAIN
    assert desk.send("submit", inspection(), "a") is None
    desk.answer()
    assert desk.send("submit", inspection(), "a").ok


def test_a_resubmission_is_not_told_ok_for_what_was_never_admitted():
    desk = Desk().reach("pending")
    desk.refuse()
    verdict = desk.send("submit", inspection())
    assert (verdict.ok, verdict.duplicate, verdict.error) == (False, True, desk.late_verdicts[0].error)
    assert (verdict.error.code, verdict.commitment.state) == (Code.NETWORK_REFUSED, "aborted")


@pytest.mark.parametrize(
    ("ending", "code"),
    [(lambda desk: desk.send("abort"), Code.ALREADY_ENDED), (lambda desk: desk.wait(16), Code.TIMEOUT)],
)
def test_a_waiting_submission_gets_a_verdict_however_it_ends(ending, code):
    desk = Desk().reach("pending")
    ending(desk)
    assert [verdict.error.code for verdict in desk.late_verdicts] == [code]


def test_a_start_time_that_is_long_past_is_refused():
    desk = Desk()
    assert "start_at" in desk.send("submit", inspection(start_at=iso(desk.now - 121))).error.message


def test_a_planned_start_moves_the_schedule_and_its_deadline():
    desk = Desk()
    start = desk.now + 1000
    desk.reach("committed", inspection(start_at=iso(start)))
    assert desk.policies[0].schedule[0].start.timestamp() == pytest.approx(start, abs=0.001)
    desk.wait(1119)
    assert desk.send("start").ok
