"""The study's bookkeeping. Which way of asking does better is for the study to say, and not for a test."""

from itertools import accumulate, groupby

import pytest
from structlog.testing import capture_logs

from evaluation.study import scenario
from evaluation.study.report import Interval
from evaluation.study.runs import WAYS, Way, measure, play
from evaluation.study.scenario import DROP_MBPS, DROP_S, PATIENCE_S, PROFILES, UPLINK_MBPS, Job, Workload, draw

DROPS_S = [100, 300, 500]


def filming(arrival_s, **modes):
    phases = scenario.scaled("go", {"telemetry": 10}, 1), scenario.scaled("film", modes, 1)
    return Job(arrival_s, "film", phases)


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_a_crowded_run_keeps_to_capacity_and_patience_and_skips_no_work(way):
    workload = draw(100, seed=0)
    with capture_logs() as logs:
        agents = play(way, workload)
    assert logs == []  # The Broker logs an input that it fails on, and goes on.

    steps = [
        (at, sign * (UPLINK_MBPS - DROP_MBPS)) for s in workload.drops_s for at, sign in ((s, 1), (s + DROP_S, -1))
    ]
    for agent in agents:
        assert agent.waited_s <= PATIENCE_S + 1e-3
        assert agent.completed or agent.waited_s == pytest.approx(PATIENCE_S, abs=1e-2)
        for use in agent.uses:
            steps += (use.start + 1e-5, PROFILES[use.profile]), (use.end - 1e-5, -PROFILES[use.profile])
        if agent.completed:
            by_phase = {name: list(uses) for name, uses in groupby(agent.uses, lambda use: use.phase)}
            assert list(by_phase) == [phase.name for phase in agent.job.phases]
            for phase in agent.job.phases:
                assert sum((use.end - use.start) / phase.modes[use.profile] for use in by_phase[phase.name]) > 0.999
    assert max(accumulate(mbps for _, mbps in sorted(steps))) <= UPLINK_MBPS


def test_the_seed_decides_everything():
    assert (
        measure(play(WAYS[2], draw(40, 1)))
        == measure(play(WAYS[2], draw(40, 1)))
        != measure(play(WAYS[2], draw(40, 2)))
    )


@pytest.mark.parametrize("commits", [True, False])
def test_a_run_that_can_be_worked_out_by_hand(commits):
    """Three film at 30 Mbit/s from 290 s. The drop to 80 at 300 s leaves room for two, until 360 s."""
    jobs = [filming(280, **{"video-4k": 100, "video-hd": 100})] * 3
    bare = measure(play(Way(commits, False), Workload(jobs, DROPS_S)))
    assert (bare.completed, bare.failed_midway, bare.delivered_quality) == (100, 0, 100)
    assert bare.stopped_midway == pytest.approx(100 / 3)
    assert bare.waiting_s == pytest.approx((60 + commits * scenario.MARGIN_S) / 3)
    assert bare.utilisation == pytest.approx(100 * 3 * (5 + 3000) / (200 * 600 - 3 * 60 * 120))

    adapting = measure(play(Way(commits, True), Workload(jobs, DROPS_S)))
    assert (adapting.completed, adapting.stopped_midway, adapting.waiting_s) == (100, 0, 0)
    assert adapting.delivered_quality == pytest.approx((100 + 100 + 40 + 60 * 0.7) / 3, abs=0.2)


def test_the_interval():
    assert f"{Interval.of([1, 2, 3]):+}" == "+2.0 ± 2.5"
