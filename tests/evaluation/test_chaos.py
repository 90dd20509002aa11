"""The short version of `make chaos`, and proof that its checks can fail."""

import sys
import tempfile
from collections import Counter
from dataclasses import replace
from math import inf

import pytest

from capbroker_schemas.commitment import Verdict
from capbroker_schemas.errors import Code
from capbroker_schemas.fields import moment
from capbroker_schemas.refusal import Refusal
from evaluation.chaos import __main__ as command
from evaluation.chaos import checks, outage_checks, term_checks
from evaluation.chaos.checks import Evidence, Strike
from evaluation.chaos.cluster import Cluster
from evaluation.chaos.crews import Beat
from evaluation.chaos.load import Command, Drop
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
        (checks.lost_verdicts, "not in the history", stored(history[0]) | {"forgotten": {asked}}),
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
        (outage_checks.stale_decisions, "no fresh envelope", {"envelopes": evidence.envelopes[:1]}),
        (outage_checks.overbooking, "took uplink_mbps", {"drops": [Drop(0, 0, inf)], "faults": []}),
    ]


def without_each_effect(evidence):
    """Every term is still sent, but the events that show its effect are gone."""

    def without(is_effect):
        histories = evidence.histories.items()
        return {
            "histories": {name: [it[0], *(each for each in it[1:] if not is_effect(each))] for name, it in histories}
        }

    def of_type(name):
        return without(lambda event: event["type"] == name)

    lent = without(lambda event: event["commitment"]["enforcement"]["profile"] in ("bay-full", "bay-half"))
    forged = {
        "elastic jobs that handed a loan back": lent,
        "jobs admitted from the queue": without(lambda event: "queue" in event["detail"].get("reason", "")),
        "recoveries with a timeout of their own": without(lambda event: "deadline" in event["commitment"]),
        "preemptions": without(lambda event: "degraded_since" in event["commitment"]),
        "silent jobs that were ended": of_type("timeout"),
        "heartbeats answered": {"beats": {"robot.job": [Beat(0, is_answered=False)]}},
        "pauses": of_type("pause"),
        "resumptions": of_type("resume"),
        "amendments": of_type("amend"),
    }
    assert forged.keys() == term_checks.uses(evidence).keys()
    return forged.items()


def job(profiles, *moves, **terms):
    """A history. Each move is a second, a type of event, and perhaps what it shows."""
    phase = {"profile": profiles[0], "fallbacks": [{"profile": each} for each in profiles[1:]]}

    def event(second, kind, shown=(), detail=()):
        commitment = {"trajectory": {"phases": [phase], **terms}, "revision": 1, "reason": None, **dict(shown)}
        return {"type": kind, "at": moment(second).isoformat(), "commitment": commitment, "detail": dict(detail)}

    return [event(*each) for each in moves]


def breaches(check, *histories, **more):
    named = {f"robot.job-{number}": each for number, each in enumerate(histories)}
    return list(check(Evidence([], [], {}, named, {}, [], [], [], **more)))


@pytest.mark.parametrize(
    ("elastic", "left_with", "is_broken"),
    [(False, None, True), (False, "bay-low", True), (True, None, True), (True, "bay-low", False)],
)
def test_a_job_in_the_bay_may_lose_its_loan_but_not_its_promise(elastic, left_with, is_broken):
    shown = {"degraded_since": moment(1).isoformat(), "enforcement": {"profile": left_with}}
    history = job(["bay-full", "bay-low"], (0, "submit"), (1, "cap_change", shown), elastic=elastic)
    assert len(breaches(term_checks.broken_promises, history)) == is_broken


@pytest.mark.parametrize(
    ("passers", "faults", "end", "is_starved"),
    [
        ([], [], "commit_ack", False),
        ([], [], "timeout", True),
        (["bay-low"] * 5, [], "commit_ack", False),
        (["bay-full"], [], "commit_ack", True),
        (["bay-full"], [(20, 30)], "commit_ack", True),
        (["bay-full"] * 2, [(2, 3)], "commit_ack", False),
        (["bay-full"] * 3, [(2, 3)], "commit_ack", True),
    ],
)
def test_the_first_in_the_queue_is_starved_by_rivals_that_pass_it(passers, faults, end, is_starved):
    first = job(["bay-wide"], (0, "submit"), (1, "enforcement", {}, {"reason": "it waits in the queue of x"}), (9, end))
    others = [job([each], (4, "submit"), (5, "commit_ack")) for each in passers]
    struck = [Strike(*each, "kill", ("broker",)) for each in faults]
    assert len(breaches(term_checks.starvation, first, *others, faults=struck)) == is_starved


@pytest.mark.parametrize(
    ("beats_until", "end", "is_false"), [(10, "timeout", True), (7, "timeout", False), (10, "done", False)]
)
def test_only_a_job_that_fell_silent_may_time_out(beats_until, end, is_false):
    history = job(["telemetry"], (0, "submit"), (1, "start"), (10, end), heartbeat_s=2)
    beats = {"robot.job-0": [Beat(each / 4, is_answered=False) for each in range(4 * beats_until)]}
    assert len(breaches(term_checks.false_silences, history, beats=beats)) == is_false


@pytest.mark.timeout(900)
async def test_every_promise_holds_through_each_kind_of_fault_and_no_forgery_passes(tmp_path):
    faults = schedule(seed=1, short=True)
    outcome = await run(tmp_path, faults, seed=1)
    assert outcome.failures == []
    assert [fault for fault, _ in outcome.recoveries] == faults

    evidence = outcome.evidence
    for check, words, changes in forgeries(evidence):
        assert any(words in each for each in check(replace(evidence, **changes))), (check.__name__, words)
    for words, changes in without_each_effect(evidence):
        assert f"there were no {words}" in term_checks.unused(replace(evidence, **changes))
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
    monkeypatch.setattr(sys, "argv", ["chaos", "--short", "--only", "single", "--kinds", "kill"])
    assert command.main() == 1
    assert "adapter exited by itself" in capsys.readouterr().out
    [log] = tmp_path.glob("*/adapter.log")
    assert "stopped" in log.read_text()


def test_the_schedule_follows_its_seed_and_leaves_out_no_fault():
    assert schedule(1) == schedule(1) != schedule(2)
    wanted = {(kind, each) for kind in ("kill", "pause", "wipe") for each in PROCESSES}
    wanted |= {(kind, each) for kind in ("full", "locked", "clock") for each in SERVICES}
    assert hits(schedule(1, short=True)).keys() == wanted <= hits(schedule(1)).keys()
    assert sum(hits(schedule(1))["kill", each] for each in PROCESSES) >= 100
