"""What the planner promises, case by case."""

import pickle
from random import Random

import pytest

from capbroker import Code, NoPlan, Refusal, Trajectory, plan
from capbroker_schemas.fields import moment
from capbroker_schemas.limits import MAX_BODY_BYTES, MAX_PHASES
from tests.capbroker.planner.samples import NOW, demand, listing, outline, phase, planned
from tests.support.cell import Cell
from tests.support.samples import inspection, iso

FILM = phase("film", hd=60, sd=100)
ALWAYS = listing((0, 86400, "hd sd"))


def no_plan(wanted, envelopes):
    with pytest.raises(NoPlan) as refusal:
        planned(wanted, envelopes)
    assert refusal.value.code is Code.NOT_SUPPORTABLE
    return refusal.value


def named(refusal):
    return refusal.obstacle.phase, refusal.obstacle.at.timestamp() - NOW, refusal.obstacle.resource


def test_a_slower_mode_is_taken_to_carry_a_later_phase_into_its_window():
    envelope = listing((0, 100, "hd sd"), (100, 130, "upload"))
    phases = FILM, phase("send", upload=30)
    assert outline(planned(demand(*phases), envelope)) == (0, ["sd", "upload"])
    assert outline(planned(demand(*phases, start_within_s=40), envelope)) == (40, ["hd", "upload"])


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({}, (0, ["sd"])),
        ({"start_within_s": 49.9}, (0, ["sd"])),
        ({"start_within_s": 50}, (50, ["hd"])),
        ({"start_by": iso(NOW + 50)}, (50, ["hd"])),
        ({"start_by": iso(NOW + 50), "start_within_s": 10}, (0, ["sd"])),
        ({"finish_by": iso(NOW + 110)}, (50, ["hd"])),
        ({"finish_within_s": 109}, (0, ["sd"])),
        ({"start_within_s": 500, "prefer": "soonest"}, (0, ["sd"])),
        ({"start_within_s": 500, "margin_s": 5}, (55, ["hd"])),
        ({"start_at": iso(NOW + 70)}, (70, ["hd"])),
        ({"start_at": iso(NOW - 70)}, (0, ["sd"])),
        ({"start_at": iso(NOW - 70), "start_within_s": 100}, (0, ["sd"])),
    ],
)
def test_it_waits_for_a_better_mode_only_as_long_as_it_may(limits, expected):
    assert outline(planned(demand(FILM, **limits), listing((0, 50, "sd"), (50, 999, "hd sd")))) == expected


@pytest.mark.parametrize(("limits", "start"), [({}, 2), ({"start_within_s": 0}, 2), ({"start_by": iso(NOW + 1)}, 1)])
def test_it_leaves_time_to_submit(limits, start):
    assert outline(plan(demand(FILM, **limits), ALWAYS, now=moment(NOW))) == (start, ["hd"])


def test_the_trajectory_keeps_its_fields_and_its_lower_modes_with_their_durations():
    film = {"name": "film", "profile": "uhd", "duration_s": 10, "device": {"ipv4": "10.0.0.9"}}
    film["fallbacks"] = [{"profile": "hd", "duration_s": 20}, {"profile": "sd"}]
    given = Trajectory.model_validate(demand(film, priority=3, recovery="auto", envelope_id="old"))
    trajectory = planned(given, ALWAYS)
    assert trajectory.phases[0].modes == {"hd": 20, "sd": 10}
    assert trajectory.places() == given.places()
    changed = {name for name, value in trajectory if value != getattr(given, name)}
    assert (type(trajectory), changed) == (Trajectory, {"phases", "start_at", "envelope_id"})


@pytest.mark.parametrize(
    ("later", "why"),
    [
        ([], "'sd' runs past the envelope's end"),
        ([(30, 999, "other")], "'sd' is not listed"),
        ([(30, 999, {"sd": {"available": 0}})], "'sd' is fully booked"),
        ([(30, 999, {"sd": {"available": 9, "confidence": 0.5}})], "'sd' has a confidence of only 0.5"),
    ],
)
def test_with_any_network_agents_envelope_it_names_the_profile(later, why):
    refusal = no_plan(demand(phase("go", sd=10), FILM, min_confidence=0.9), listing((0, 30, "hd sd"), *later))
    assert named(refusal) == ("film", 30, "sd")
    assert why in refusal.message
    assert pickle.loads(pickle.dumps(refusal)).obstacle == refusal.obstacle


def test_with_the_adapters_envelope_it_names_the_resource():
    profiles = {"go": {"uplink_mbps": 1}, "detect": {"uplink_mbps": 10, "gpu": 1}}
    cell = Cell(capacity={"uplink_mbps": 100, "gpu": 1}, profiles=profiles)
    wanted = demand(phase("drive", go=10), phase("look", detect=60))
    assert cell.do("other", "reserve", (100, "detect"), start_in=40).ok
    assert named(no_plan(wanted, cell.envelope())) == ("look", 40, "gpu")
    cell.set_capacity(uplink_mbps=5, start_at=iso(NOW + 20), duration_s=10)
    assert named(no_plan(wanted, cell.envelope())) == ("look", 20, "uplink_mbps")


def test_naming_resources_keeps_an_envelope_within_its_size():
    profiles = {f"{n:03}" + "\U0001f916" * 61: {f"{n:03}" + '"' * 61: 2} for n in range(40)}
    capacity = {resource: 1 for needs in profiles.values() for resource in needs}
    cell = Cell(capacity=capacity, profiles=profiles)
    for step, resource in enumerate(capacity):
        cell.set_capacity(**{resource: 2}, start_at=iso(NOW + 1 + step * 10), duration_s=10_000)
    cell.do("one", "reserve", (9, next(iter(profiles))), start_in=5)
    envelope = cell.envelope()
    assert len(envelope.segments[0].scarce) == 40
    assert len(envelope.encode()) <= MAX_BODY_BYTES


def test_it_says_when_time_is_what_is_short():
    assert named(no_plan(demand(FILM, phase("more", hd=9), finish_within_s=65), ALWAYS)) == ("more", 65, "time")
    refusal = no_plan(demand(FILM, finish_within_s=80), listing((0, 999, "sd")))
    assert named(refusal) == ("film", 0, "hd")
    assert "'sd' is too slow to finish by" in refusal.message


@pytest.mark.parametrize(
    ("wanted", "code", "words"),
    [
        (demand(FILM, domain="yard"), Code.UNKNOWN_DOMAIN, "'yard'"),
        (demand(FILM, start_witin_s=5), Code.INVALID_REQUEST, "did you mean 'start_within_s'"),
        (demand(FILM, start_by=iso(NOW - 1)), Code.INVALID_REQUEST, "latest start"),
        (demand(FILM, finish_by=iso(NOW - 1)), Code.INVALID_REQUEST, "latest finish"),
        (demand(FILM, start_at=iso(NOW + 9), start_by=iso(NOW + 8)), Code.INVALID_REQUEST, "before start_at"),
        ([], Code.INVALID_REQUEST, "demand"),
    ],
)
def test_a_bad_demand_is_refused(wanted, code, words):
    with pytest.raises(Refusal, match=words) as refusal:
        planned(wanted, ALWAYS)
    assert refusal.value.code is code


def test_only_a_domains_latest_envelope_counts_and_only_while_it_is_fresh():
    newer = listing((0, 86400, "sd")).model_copy(update={"issued_at": moment(NOW + 1)})
    assert outline(planned(demand(FILM), [newer, ALWAYS])) == (0, ["sd"])
    with pytest.raises(Refusal, match="stale_envelope"):
        plan(inspection(), ALWAYS, now=ALWAYS.valid_until)


def test_it_plans_the_longest_workflow():
    phases = [phase(f"p{n}", hd=60, sd=100) for n in range(MAX_PHASES)]
    assert outline(planned(demand(*phases), listing((0, 600, "hd sd"), (600, 86400, "sd"))))[1][9:11] == ["hd", "sd"]


def test_a_search_that_would_not_end_says_so(monkeypatch):
    """Every sum of these durations is even, and the last phase must begin at an odd second."""
    monkeypatch.setattr("capbroker.planner.search.ROUNDS", (8, 16))
    random = Random(1)
    phases = [phase(f"p{n}", hd=2 * random.randint(1, 99), sd=2 * random.randint(1, 99)) for n in range(30)]
    envelope = listing((0, 86400, "hd sd"), (3001, 3002, "upload"))
    with pytest.raises(Refusal, match="too_large: phases: too many combinations"):
        planned(demand(*phases, phase("send", upload=1)), envelope)
    monkeypatch.undo()
    assert no_plan(demand(*phases, phase("send", upload=1)), envelope).obstacle.phase == "send"


def test_the_terms_pass_through_but_the_start_is_fixed():
    terms = {"elastic": True, "recovery_timeout_s": 90, "preempt": True, "heartbeat_s": 5}
    wanted = demand(FILM, start_within_s=60, **terms)
    for form in wanted, Trajectory.model_validate(wanted):
        written = planned(form, ALWAYS).model_dump()
        assert (terms | {"recovery": "auto"}).items() <= written.items()
        assert "start_within_s" not in written


def test_an_elastic_demand_is_planned_on_its_last_fallbacks_and_keeps_every_mode():
    wanted = demand(FILM, phase("send", upload=30), elastic=True, start_within_s=500)
    trajectory = planned(wanted, listing((0, 120, "sd"), (120, 999, "hd sd upload")))
    assert outline(trajectory) == (20, ["hd", "upload"])
    assert trajectory.phases == Trajectory.model_validate(wanted).phases


def test_an_elastic_demand_cannot_count_on_a_better_mode():
    assert named(no_plan(demand(FILM, elastic=True), listing((0, 80, "hd sd")))) == ("film", 80, "sd")
    assert named(no_plan(demand(FILM, elastic=True, finish_within_s=80), ALWAYS)) == ("film", 80, "time")
