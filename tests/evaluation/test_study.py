"""The study's bookkeeping. Which way of asking does better is for the study to say, and not for a test."""

from hashlib import sha256
from itertools import accumulate, groupby

import pytest

from evaluation.study import scenario
from evaluation.study.cell import EPOCH
from evaluation.study.report import Interval
from evaluation.study.runs import BASELINES, COMMITTING, SCENARIOS, WAYS, Setting, measure, play
from evaluation.study.scenario import DROP_MBPS, DROP_S, PATIENCE_S, PROFILES, UPLINK_MBPS, Job, Workload, draw
from evaluation.study.targets import TARGETS, verdicts
from na_adapter.rules.flows import Flows

DROPS_S = [100, 300, 500]


def filming(arrival_s, **modes):
    phases = scenario.scaled("go", {"telemetry": 10}, 1), scenario.scaled("film", modes, 1)
    return Job(arrival_s, "film", phases, real_factors=(1, 1))


# They film at 30 Mbit/s from 290 s. The drop to 80 at 300 s leaves room for two, until 360 s.
THREE = Workload([filming(280, **{"video-4k": 100, "video-hd": 100})] * 3, DROPS_S)


@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize("fallbacks", [True, False])
@pytest.mark.parametrize("way", WAYS, ids=str)
def test_a_crowded_run_keeps_to_capacity_and_patience_and_skips_no_work(way, fallbacks, name):
    workload = SCENARIOS[name](100, seed=0)
    agents = play(way, fallbacks, workload)

    # Nobody can know of a sudden drop, so the flows have until the adapter's next tick to give way.
    lost = UPLINK_MBPS - DROP_MBPS
    steps = [step for s in workload.drops_s for step in ((EPOCH + s + 0.25, lost), (EPOCH + s + DROP_S - 1e-5, -lost))]
    for agent in agents:
        work = agent.work
        assert work.waited_s <= PATIENCE_S + 1e-3
        assert work.is_complete or work.waited_s == pytest.approx(PATIENCE_S, abs=1e-2)
        for use in work.uses:
            steps += (use.start + 1e-5, PROFILES[use.profile]), (use.end - 1e-5, -PROFILES[use.profile])
        if work.is_complete:
            by_phase = {name: list(uses) for name, uses in groupby(work.uses, lambda use: use.phase)}
            assert list(by_phase) == [phase.name for phase in agent.job.phases]
            for phase, factor in zip(agent.job.phases, agent.job.real_factors, strict=True):
                done = sum((use.end - use.start) / phase.modes[use.profile] for use in by_phase[phase.name])
                assert done > 0.999 * factor
    assert max(accumulate(mbps for _, mbps in sorted(steps))) <= UPLINK_MBPS


def test_a_flow_that_is_added_past_the_capacity_stops_the_study(monkeypatch):
    monkeypatch.setattr(Flows, "_least", lambda *arguments: 10**9)
    monkeypatch.setattr("na_adapter.rules.ledger.Ledger._first_unmet", lambda *arguments: None)
    with pytest.raises(AssertionError, match="past the capacity"):
        play(COMMITTING, False, Workload([filming(0, **{"video-4k": 50})] * 7, DROPS_S))


@pytest.mark.parametrize("way", WAYS[:2], ids=str)
def test_the_shortcuts_change_nothing(way):
    workload = scenario.draw_rough(80, 0)
    workload = workload._replace(jobs=[job for job in workload.jobs if job.arrival_s < 200])
    quick = measure(play(way, False, workload))
    assert quick["waiting_s"] > 0
    assert quick == pytest.approx(measure(play(way, False, workload, shortcuts=False)))


def test_the_seed_decides_everything():
    first, again, other = (measure(play(COMMITTING, True, draw(40, seed))) for seed in (1, 1, 2))
    assert first == again != other


def test_the_scenarios_stay_as_they_were_fixed():
    exact, rough = draw(200, 1), scenario.draw_rough(200, 1)
    assert [job[:3] for job in rough.jobs] == [job[:3] for job in exact.jobs]
    drawn = [(job.arrival_s, [each.modes for each in job.phases], *job[3:]) for job in rough.jobs]
    assert sha256(repr((rough.drops_s, drawn)).encode()).hexdigest()[:12] == "44cb4c94cb25"


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_a_run_that_can_be_worked_out_by_hand(way):
    bare = measure(play(way, False, THREE))
    assert (bare["completed"], bare["failed_midway"], bare["quality"], bare["switches"]) == (100, 0, 100, 0)
    assert bare["stood_still"] == pytest.approx(100 / 3)
    assert bare["waiting_s"] == pytest.approx(60 / 3, abs=0.01)
    assert bare["utilisation"] == pytest.approx(100 * 3 * (5 + 3000) / (200 * 600 - 3 * 60 * 120))

    adapting = measure(play(way, True, THREE))
    assert (adapting["completed"], adapting["stood_still"], adapting["waiting_s"]) == (100, 0, 0)
    assert adapting["quality"] == pytest.approx((100 + 100 + 40 + 60 * 0.7) / 3, abs=0.2)
    assert adapting["switches"] == pytest.approx(2 / 3)


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_in_a_rough_plant_a_phase_takes_its_real_time_and_a_stop_loses_its_work(way):
    jobs = [job._replace(real_factors=(1, 1.2), stop_loses_work=True) for job in THREE.jobs]
    ends = sorted(agent.work.uses[-1].end - EPOCH for agent in play(way, False, Workload(jobs, DROPS_S)))
    assert ends == pytest.approx([290 + 120, 290 + 120, 360 + 120], abs=0.01)


def test_completion_is_also_counted_by_bits_kind_and_priority():
    """Until 185 s the cell has room for only two of the three that need 4K, so the third gives up."""
    small = filming(0, **{"video-hd": 80})._replace(workflow_id="small", priority=10)
    found = measure(play(COMMITTING, False, Workload([small, *[filming(0, **{"video-4k": 200})] * 3], [5, 65, 125])))
    assert (found["completed"], found["small"], found["urgent"]) == (75, 100, 100)
    assert found["film"] == found["ordinary"] == pytest.approx(200 / 3)
    assert found["bits"] == pytest.approx(100 * (805 + 2 * 6005) / (805 + 3 * 6005))


def test_a_target_is_held_against_the_better_baseline_for_its_measure():
    def runs(**changes):
        return [dict.fromkeys((each.measure for each in TARGETS), 100) | changes]

    ways = {COMMITTING: runs(waiting_s=7), BASELINES[0]: runs(waiting_s=10), BASELINES[1]: runs(completed=50)}
    lines = list(verdicts({Setting("Exact", True, 120): ways}))
    assert "Must, waiting_s, at most 0.6 x from 120 agents on: MISSED in Exact 120 (7.0 to 10.0)" in lines
    assert "Aim, completed, ahead from 120 agents on: MISSED in Exact 120 (100.0 to 100.0)" in lines
    assert "Must, completed, at most 1 point behind: holds" in lines


def test_the_interval():
    assert f"{Interval.of([1, 2, 3]):+}" == "+2.0 ± 2.5"
