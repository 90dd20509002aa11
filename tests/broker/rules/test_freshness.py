"""No policy action from stale capability (I1), and how commands are resent."""

import pytest

from broker.rules.envelope_validator import Capability
from capbroker import Code, Envelope, Refusal
from tests.support.desk import Desk
from tests.support.samples import PROFILES, envelope, inspection, iso

WITHOUT_4K = PROFILES[:3]


def segments(desk, *parts):
    """Each part is a start and an end, in seconds from now, and the profiles' confidences."""
    return [
        {
            "start": iso(desk.now + start),
            "end": iso(desk.now + end),
            "profiles": {name: {"available": 0, "confidence": confidence} for name, confidence in listed.items()},
        }
        for start, end, listed in parts
    ]


def expire(desk):
    desk.publish(ttl_s=0.5)
    desk.wait(0.6)


@pytest.mark.parametrize(
    ("state", "verb", "body"),
    [
        (None, "submit", inspection()),
        ("committed", "start", {}),
        ("active", "phase", {"phase": "report"}),
        ("active", "adapt", {"choices": {"inspect": "video-sd"}}),
        ("recovering", "adapt", {"choices": {"inspect": "video-sd"}}),
    ],
)
def test_with_no_fresh_envelope_nothing_changes(state, verb, body):
    desk = Desk().reach(state) if state else Desk()
    expire(desk)
    before = desk.records.copy(), len(desk.policies)
    error = desk.send(verb, body).error
    assert (error.code, error.retryable) == (Code.STALE_ENVELOPE, True)
    assert (desk.records, len(desk.policies)) == before


@pytest.mark.parametrize("verb", ["done", "abort"])
def test_ending_needs_no_freshness(verb):
    desk = Desk().reach("active")
    expire(desk)
    assert desk.send(verb).ok
    assert (desk.wanted, desk.policies[-1].not_after) == (("release", None), None)


def test_the_named_envelope_must_be_known_and_unexpired():
    desk = Desk()
    old = desk.publish(ttl_s=5)
    desk.publish()
    desk.wait(6)
    for name in (old, "never-published"):
        assert desk.send("submit", inspection(envelope_id=name)).error.code is Code.STALE_ENVELOPE
    assert desk.policies == []


@pytest.mark.parametrize("listings", [(PROFILES, WITHOUT_4K), (WITHOUT_4K, PROFILES)])
def test_both_the_named_and_the_latest_envelope_must_list_each_phase(listings):
    desk = Desk()
    named, _ = (desk.publish(profiles) for profiles in listings)
    error = desk.send("submit", inspection(envelope_id=named)).error
    assert error.code is Code.NOT_SUPPORTABLE
    assert "phase 'inspect'" in error.message


@pytest.mark.parametrize(
    ("gap", "admitted"), [((0, 119), True), ((200, 201), False), ((419, 500), False), ((421, 500), True)]
)
def test_a_profile_must_be_listed_over_its_own_phase_only(gap, admitted):
    desk = Desk()
    full, less = dict.fromkeys(PROFILES, 1), dict.fromkeys(WITHOUT_4K, 1)
    desk.publish(segments=segments(desk, (0, gap[0], full), (*gap, less), (gap[1], 9000, full)))
    assert (desk.send("submit", inspection()) is None) == admitted


def test_a_trajectory_must_end_within_the_envelope():
    desk = Desk()
    desk.publish(window_s=470)
    assert "phase 'report': it runs past" in desk.send("submit", inspection()).error.message


def test_min_confidence_is_honoured():
    desk = Desk()
    desk.publish(segments=segments(desk, (0, 9000, dict.fromkeys(PROFILES, 0.8))))
    assert "confidence of 0.9" in desk.send("submit", inspection(min_confidence=0.9)).error.message
    assert desk.send("submit", inspection(min_confidence=0.8)) is None


def test_the_latest_envelope_is_the_one_issued_last_and_not_in_the_future():
    desk = Desk()
    validator = desk.components.envelopes
    assert not validator.add(Envelope.model_validate(envelope([], now=desk.now - 1)), desk.now)
    with pytest.raises(Refusal, match="future"):
        validator.add(Envelope.model_validate(envelope([], now=desk.now + 6)), desk.now)
    assert validator.add(Envelope.model_validate(envelope(now=desk.now + 2)), desk.now)
    assert desk.send("submit", inspection()) is None


def test_an_envelope_that_only_rolls_forward_is_told_from_one_that_changes():
    def capability(now, *args, **kwargs):
        return Capability.of(Envelope.model_validate(envelope(*args, now=now, **kwargs)))

    first = capability(1000)
    assert capability(1020).lists_the_same_as(first)
    assert not capability(1020, WITHOUT_4K).lists_the_same_as(first)
    assert not capability(1020, window_s=100).lists_the_same_as(first)


def test_a_stale_recover_ack_is_held_for_the_next_envelope():
    desk = Desk().reach("recovering")
    desk.send("adapt", {"choices": {"inspect": "video-hd"}})
    expire(desk)
    desk.answer()
    assert (desk.state, desk.late_verdicts[1:]) == ("recovering", [])
    desk.publish()
    assert (desk.state, desk.late_verdicts[1].ok) == ("active", True)


def test_a_command_is_resent_unchanged_until_it_is_answered():
    desk = Desk().reach("pending")
    desk.wait(3.5)
    assert desk.policies == [desk.policies[0]] * 4
    desk.answer(False, code="unavailable")
    desk.wait(1)
    desk.answer()
    desk.wait(60)
    assert (desk.state, len(desk.policies)) == ("committed", 5)


def test_why_the_network_is_unavailable_is_told_once_and_again_at_the_end():
    desk = Desk().reach("pending")
    for _ in range(15):
        desk.answer(False, code="unavailable", reason="the PCF is down")
        desk.wait(1)
    assert [event.type for event in desk.events if "the PCF is down" in (event.detail.reason or "")] == [
        "enforcement",
        "timeout",
    ]


@pytest.mark.parametrize(("ok", "code", "state"), [(True, "", "committed"), (False, "full", "aborted")])
def test_a_result_with_empty_fields_or_an_unknown_code_still_counts(ok, code, state):
    desk = Desk().reach("pending")
    desk.answer(ok, code=code, profile="", reason="", latest=0, supportable={"inspect": None})
    assert desk.state == state


def test_resends_slow_down_in_a_long_outage():
    desk = Desk().reach("aborted")
    desk.wait(3600)
    assert 100 < len(desk.policies) < 150


def test_nothing_is_resent_while_stale_and_the_next_envelope_issues_it_anew():
    desk = Desk().reach("committed")
    desk.publish(ttl_s=0.5)
    desk.send("start")
    desk.wait(20)
    assert len(desk.policies) == 2
    desk.publish()
    assert desk.policies[2].policy_revision > desk.policies[1].policy_revision
    assert desk.policies[2].not_after.timestamp() > desk.now


@pytest.mark.parametrize("state", ["pending", "active"])
def test_expired_is_issued_anew_and_is_no_failure(state):
    desk = Desk().reach(state)
    if state == "active":
        desk.send("phase", {"phase": "report"})
    first, story = desk.policies[-1], desk.story
    desk.answer(False, code="expired")
    assert desk.policies[-1].policy_revision > first.policy_revision
    assert (desk.policies[-1].action, desk.story) == (first.action, story)


def test_a_network_that_finds_everything_expired_is_not_flooded():
    desk = Desk().reach("pending")
    for _ in range(10):
        desk.answer(False, code="expired")
    assert len(desk.policies) == 2


@pytest.mark.parametrize("state", ["pending", "aborted"])
def test_superseded_is_answered_with_a_revision_above_the_networks(state):
    desk = Desk().reach(state)
    desk.answer(False, code="superseded", latest=2**60)
    assert (desk.policies[-1].policy_revision, desk.state) == (2**60 + 1, state)


def test_a_policy_command_carries_the_whole_wanted_state():
    desk = Desk().reach("recovering")
    desk.send("adapt", {"choices": {"inspect": "video-hd"}})
    command = desk.policies[-1]
    assert (command.phase, command.device.ipv4, command.server.ports) == ("inspect", "10.45.0.2", (5004,))
    assert [(s.phase, s.profile, s.fallbacks, round((s.end - s.start).total_seconds())) for s in command.schedule] == [
        ("inspect", "video-hd", ("video-sd",), 420),
        ("report", "video-sd", ("telemetry",), 60),
    ]
