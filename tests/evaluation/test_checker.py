"""The checker on small pieces of evidence, above all those that no ablation produces."""

import pytest

from evaluation.experiments.checker import LEGAL, Evidence, Failures, check

ISSUED, MEANWHILE, EXPIRY = (f"2030-01-01T10:{minute}:00Z" for minute in ("00", "01", "02"))


def event(revision, event_type, state):
    commitment = {"commitment_id": "robot.job", "envelope_id": "first", "trajectory": {"domain": "default"}}
    commitment |= {"revision": revision, "state": state, "schedule": [{}]}
    return {"type": event_type, "at": MEANWHILE, "commitment": commitment}


@pytest.fixture
def evidence():
    """One sound lifecycle."""
    moves = [("submit", "pending"), ("commit_ack", "committed"), ("start", "active"), ("done", "released")]
    actions = [("reserve", EXPIRY), ("activate", EXPIRY), ("release", None)]
    return Evidence(
        states={"robot.job": "released"},
        history=[event(revision, *move) for revision, move in enumerate(moves, 1)],
        events=[event(revision, *move) for revision, move in enumerate(moves, 1)],
        policies=[
            {"commitment_id": "robot.job", "policy_revision": revision, "action": action, "not_after": not_after}
            for revision, (action, not_after) in enumerate(actions)
        ],
        envelopes=[{"domain": "default", "envelope_id": "first", "issued_at": ISSUED, "valid_until": EXPIRY}],
    )


def test_a_sound_lifecycle_has_no_failures(evidence):
    assert check(evidence) == Failures(0, 0, 0, 0)


@pytest.mark.parametrize(
    ("failure_class", "spoil"),
    [
        pytest.param("duplicate", lambda it: it.events.insert(0, event(1, "submit", "pending")), id="announced twice"),
        pytest.param("stale", lambda it: it.history[2].update(at=EXPIRY), id="started at the expiry"),
        pytest.param("stale", lambda it: it.envelopes[0].update(envelope_id="other"), id="unknown envelope"),
        pytest.param("stale", lambda it: it.policies[1].update(not_after=None), id="no not_after"),
        pytest.param("illegal", lambda it: it.history[2].update(type="phase"), id="phase before start"),
        pytest.param("illegal", lambda it: it.history.pop(1), id="a gap in the history"),
        pytest.param("divergence", lambda it: it.history.append(event(4, "cap_change", "recovering")), id="a fork"),
        pytest.param("divergence", lambda it: it.policies.pop(), id="never released"),
        pytest.param("divergence", lambda it: it.events.pop(), id="end never announced"),
        pytest.param("divergence", lambda it: it.states.clear(), id="gone from the store"),
    ],
)
def test_a_failure_is_counted_once_and_in_its_own_class(evidence, failure_class, spoil):
    spoil(evidence)
    assert check(evidence) == Failures(0, 0, 0, 0)._replace(**{failure_class: 1})


@pytest.mark.parametrize(
    ("event_type", "domains", "stale"),
    [
        *((each, ["default", "silent"], 1) for each in ("submit", "amend")),
        *((each, ["default", "silent"], 0) for each in ("start", "phase", "adapt", "recover_ack")),
        *((each, ["silent", "default"], 1) for each in ("start", "phase", "adapt", "recover_ack")),
        *((each, ["silent"], 0) for each in ("pause", "done")),
    ],
)
def test_a_booking_needs_every_domain_fresh_and_a_running_job_the_current_one(evidence, event_type, domains, stale):
    evidence.history[2]["type"] = event_type
    evidence.history[2]["commitment"]["schedule"] = [{"domain": each} for each in domains]
    assert check(evidence).stale == stale


def test_only_a_booking_is_amended_and_only_a_running_job_pauses():
    def moves(verb):
        return {(before, after) for before, on, after in LEGAL if on == verb}

    assert moves("amend") == {("committed", "committed")}
    assert moves("pause") == moves("resume") == {("active", "active"), ("recovering", "recovering")}
