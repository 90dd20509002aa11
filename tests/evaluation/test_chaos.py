"""The short version of `make chaos`, and proof that its checks can fail."""

import sys
import tempfile
from collections import Counter
from dataclasses import replace

import pytest

from capbroker_schemas.commitment import Verdict
from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal
from evaluation.chaos import __main__ as command
from evaluation.chaos import checks
from evaluation.chaos.checks import Evidence
from evaluation.chaos.cluster import Cluster
from evaluation.chaos.load import Command
from evaluation.chaos.run import run
from evaluation.chaos.schedule import PROCESSES, SERVICES, schedule

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="a store is filled with prlimit")


def hits(faults):
    return Counter((fault.kind, victim) for fault in faults for victim in fault.victims)


def forgeries(evidence):
    """Each is the check that must object, words of its objection, and what is changed in a good run's evidence."""
    verdicts, histories, held, events = evidence.verdicts, evidence.histories, evidence.reservations, evidence.events
    asked, verdict = next(
        (asked, verdict)
        for asked, verdict in verdicts
        if asked.verb == "submit" and verdict.ok and not verdict.duplicate and asked.commitment_id not in held
    )
    name, history = asked.commitment_id, histories[asked.commitment_id]
    running, reservation = next(iter(held.items()))

    def told(command=asked, **changes):
        return {"verdicts": [*verdicts, (command, verdict.model_copy(update=changes))]}

    def stored(*story):
        return {"histories": histories | {name: list(story)}}

    another = asked._replace(request_id="another")
    unavailable = Refusal(Code.UNAVAILABLE, "no answer", retryable=True).error
    return [
        (checks.lost_verdicts, "not in the history", stored(history[0])),
        (
            checks.lost_verdicts,
            "not in the history",
            told(another, commitment=verdict.commitment.model_copy(update={"trace_id": "0" * 32})),
        ),
        (checks.lost_verdicts, "another verdict", told(ok=False)),
        (checks.lost_verdicts, "no verdict", {"verdicts": [(asked, Verdict(ok=False, error=unavailable))]}),
        (checks.lost_commands, "neither applied", {"posted": [Command("robot.unheard", "start", "unheard")]}),
        (checks.doubles, "as new 2 times", told(another)),
        (checks.doubles, "2 events of type submit", stored(*history, history[0])),
        (checks.leaks, "not live", {"reservations": held | {name: reservation}}),
        (checks.leaks, "holds None", {"reservations": {}}),
        (checks.leaks, "wrong", {"reservations": held | {running: reservation | {"profile": "wrong"}}}),
        (checks.disorder, "came after 0", {"events": [history[1], *events]}),
        (checks.disorder, "never announced", {"events": [each for each in events if each != history[-1]]}),
        (checks.disorder, "not in the history", {"events": [*events, history[0] | {"type": "start"}]}),
        (checks.lifecycle_failures, "illegal", stored(history[0], history[1] | {"type": "done"}, *history[2:])),
        (checks.idleness, "left running", {"reservations": {}}),
    ]


@pytest.mark.timeout(900)
async def test_every_promise_holds_through_each_kind_of_fault_and_no_forgery_passes(tmp_path):
    faults = schedule(seed=1, short=True)
    outcome = await run(tmp_path, faults, seed=1)
    assert outcome.failures == []
    assert [fault for fault, _ in outcome.recoveries] == faults

    evidence = outcome.evidence
    for check, words, changes in forgeries(evidence):
        assert any(words in each for each in check(replace(evidence, **changes))), (check.__name__, words)
    assert not list(checks.disorder(replace(evidence, events=2 * evidence.events))), "a repeat is allowed"


@pytest.mark.parametrize(
    ("logs", "lost"),
    [
        ([["applied", "silent"], []], False),
        ([["silent", "applied"], []], True),
        ([["applied"], ["silent"]], True),
        ([["silent"], ["applied", "silent"]], True),
        ([["applied"], []], True),
    ],
)
def test_a_wipe_excuses_only_commands_that_the_broker_had_not_read(logs, lost):
    posted = [Command("robot.job", "start", "applied"), Command("robot.job", "done", "silent")]
    evidence = Evidence([], posted, {}, {"robot.job": [{"type": "start"}]}, {}, [], [], logs)
    assert len(list(checks.lost_commands(evidence))) == lost


def test_a_process_that_exits_by_itself_fails_the_run_and_its_log_is_kept(tmp_path, monkeypatch, capsys):
    async def stop_the_adapter(cluster, fault):
        await cluster.services["adapter"].stop()

    monkeypatch.setattr(Cluster, "strike", stop_the_adapter)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(sys, "argv", ["chaos", "--short"])
    assert command.main() == 1
    assert "adapter exited by itself" in capsys.readouterr().out
    [log] = tmp_path.glob("*/adapter.log")
    assert "stopped" in log.read_text()


def test_the_schedule_follows_its_seed_and_leaves_out_no_fault():
    assert schedule(1) == schedule(1) != schedule(2)
    wanted = {(kind, each) for kind in ("kill", "pause", "wipe") for each in PROCESSES}
    wanted |= {(kind, each) for kind in ("full", "locked") for each in SERVICES}
    assert hits(schedule(1, short=True)).keys() == wanted <= hits(schedule(1)).keys()
    assert sum(hits(schedule(1))["kill", each] for each in PROCESSES) >= 100
