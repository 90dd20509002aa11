"""Every pair of state and event, against the contract's table as it is written out here."""

import pytest

from broker.rules.lifecycle_manager import LifecycleManager, diagram
from capbroker import Code, EventType, Refusal, State
from tests.support.desk import Desk
from tests.support.samples import ROOT, inspection

LIVE = ["pending", "committed", "active", "recovering"]
TABLE = {
    (None, "submit"): ("pending", "reserve"),
    ("pending", "commit_ack"): ("committed", None),
    ("pending", "commit_fail"): ("aborted", "release"),
    ("pending", "cap_change"): ("pending", None),
    ("committed", "start"): ("active", "activate"),
    ("committed", "cap_change"): ("committed", None),
    ("active", "phase"): ("active", "switch"),
    ("active", "cap_change"): ("recovering", None),
    ("active", "adapt"): ("recovering", "switch"),
    ("active", "done"): ("released", "release"),
    ("recovering", "adapt"): ("recovering", "switch"),
    ("recovering", "adapt_fail"): ("active", None),
    ("recovering", "recover_ack"): ("active", None),
    ("recovering", "recover_fail"): ("aborted", "release"),
    ("recovering", "done"): ("released", "release"),
    ("recovering", "phase"): ("recovering", "switch"),
    ("recovering", "cap_change"): ("recovering", None),
    ("committed", "amend"): ("committed", None),
    ("active", "pause"): ("active", None),
    ("recovering", "pause"): ("recovering", None),
    ("active", "resume"): ("active", "switch"),
    ("recovering", "resume"): ("recovering", "switch"),
} | {(state, event): ("aborted", "release") for state in LIVE for event in ("timeout", "abort")}
BODIES = {
    "start": {},
    "phase": {"phase": "report"},
    "adapt": {"choices": {"inspect": "video-sd"}},
    "done": {},
    "abort": {},
}


def refusal_in(state):
    return Code.ILLEGAL_TRANSITION if state in [None, *LIVE] else Code.ALREADY_ENDED


@pytest.mark.parametrize("event", EventType)
@pytest.mark.parametrize("state", [None, *State])
def test_the_table_is_the_contracts(state, event):
    if (state, event) in TABLE:
        assert LifecycleManager().rule(state, event) == TABLE[state, event]
    else:
        with pytest.raises(Refusal) as refused:
            LifecycleManager().rule(state, event)
        assert refused.value.code is refusal_in(state)


@pytest.mark.parametrize("verb", BODIES)
@pytest.mark.parametrize("state", State)
def test_a_verb_follows_the_table_or_changes_nothing(state, verb):
    desk = Desk().reach(state)
    before, sent = desk.records.copy(), len(desk.policies)
    verdict = desk.send(verb, BODIES[verb])
    if (state, verb) in TABLE:
        assert (desk.state, *(policy.action for policy in desk.policies[sent:])) == TABLE[state, verb]
    else:
        assert verdict.error.code is refusal_in(state)
        assert (desk.records, len(desk.policies)) == (before, sent)
        assert desk.events[-1].detail.error == verdict.error


@pytest.mark.parametrize("state", State)
def test_a_capability_change_follows_the_table_or_changes_nothing(state):
    desk = Desk().reach(state)
    before, sent = desk.records.copy(), len(desk.policies)
    desk.report("degraded", supportable={"inspect": ["video-sd"]})
    assert len(desk.policies) == sent
    if state.ended:
        assert desk.records == before
    else:
        assert (desk.state, None) == TABLE[state, "cap_change"]
        assert desk.events[-1].detail.options == {"inspect": ["video-sd"]}


@pytest.mark.parametrize("ok", [True, False])
@pytest.mark.parametrize("state", State)
def test_a_result_for_an_older_command_changes_nothing(state, ok):
    desk = Desk().reach(state)
    before = desk.records.copy()
    desk.answer(ok, policy_revision=desk.policies[-1].policy_revision - 1)
    assert desk.records == before


@pytest.mark.parametrize(
    ("state", "deadline_s"), [("pending", 15), ("committed", 120), ("active", 480), ("recovering", 30)]
)
def test_each_live_state_has_a_deadline(state, deadline_s):
    desk = Desk().reach(state)
    desk.wait(deadline_s - 0.1)
    assert desk.state == state
    desk.wait(0.2)
    assert (desk.state, desk.story[-1], desk.wanted) == ("aborted", "timeout", ("release", None))
    assert desk.commitment.reason


def test_a_phase_must_be_the_next_one():
    desk = Desk().reach("active")
    for name in ("approach", "inspect", "nonsense"):
        error = desk.send("phase", {"phase": name}).error
        assert error.code is Code.ILLEGAL_TRANSITION
        assert "the next is 'report'" in error.message
    assert desk.send("phase", {"phase": "report"}).commitment.phase == "report"
    assert "send done" in desk.send("phase", {"phase": "report"}).error.message


def test_validity_is_worked_out_again_as_the_workflow_runs():
    desk = Desk().reach("committed")

    def left_s():
        return round(desk.commitment.valid_until.timestamp() - desk.now)

    assert left_s() == 480 + 120
    desk.wait(100)
    desk.send("start")
    assert left_s() == 480 + 120
    desk.wait(5)
    desk.send("phase", {"phase": "inspect"})
    assert left_s() == 360 + 120
    desk.send("adapt", {"choices": {"inspect": "video-sd"}})
    desk.answer()
    assert left_s() == 660 + 120


def test_enforcement_says_only_what_the_network_has_answered():
    desk = Desk()
    seen = []
    for verb, body in [("submit", inspection()), ("start", {}), ("phase", {"phase": "inspect"}), ("done", {})]:
        desk.send(verb, body)
        seen.append(desk.commitment.enforcement)
        desk.answer(confirmed=verb != "phase")
        seen.append(desk.commitment.enforcement)
    assert [(each.status, each.profile) for each in seen] == [
        *[("pending", None), ("reserved", None)],
        *[("pending", None), ("applied", "telemetry")],
        *[("pending", "telemetry"), ("applied", "video-4k")],
        *[("pending", "video-4k"), ("released", None)],
    ]
    assert (seen[3].confirmed, seen[5].confirmed) == (True, False)
    assert [event.commitment.revision for event in desk.events] == list(range(1, len(desk.events) + 1))


@pytest.mark.parametrize("state", State)
async def test_every_verb_in_every_state_over_the_bus(stack, state):
    client = stack.client
    for verb, body in BODIES.items():
        commitment_id = f"robot.{verb}"
        if state == "pending":
            await stack.stop_adapter()
            await stack.ask(f"qos.cmd.{commitment_id}.submit", inspection())
        else:
            job = await client.submit(inspection(), agent="robot", key=verb)
        if state in ("active", "recovering", "released"):
            await job.start()
            await job.phase("inspect")
            await job.applied()
        if state == "recovering":
            await stack.ask(f"qos.net.{commitment_id}.default.cap_change", {"kind": "degraded"})
        if state.ended:
            await (job.done() if state == "released" else job.abort())

        verdict = await client.send(commitment_id, verb, body)
        if (state, verb) in TABLE:
            stored = [event for event in await client.history(commitment_id) if event.type == verb][-1]
            assert (verdict.ok, stored.commitment.state) == (True, TABLE[state, verb][0])
        else:
            assert (verdict.error.code, verdict.commitment.state) == (refusal_in(state), state)
        await client.send(commitment_id, "abort")


def test_the_diagram_in_the_docs_is_drawn_from_the_table():
    assert f"```mermaid\n{diagram()}\n```" in (ROOT / "docs/reference/lifecycle.md").read_text()
