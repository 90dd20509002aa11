"""Users' text stays text: in the store, on a terminal, in logs and in headers."""

import json
import os
import pty
import re
import subprocess
import sys

import pytest

from capbroker import Code, Finding, Refusal, State, SyncReport, Verdict
from capbroker.nats.headers import Headers
from capbroker_cli.output import views
from capbroker_cli.output.terminal import fail, show, show_json
from capbroker_schemas.commitment import CommitmentPage, HistoryPage
from tests.support.processes import environment
from tests.support.samples import PROFILES, inspection
from tests.support.third_party import ThirdParty

# Markup, quotes, placeholders, a line separator and a right-to-left override: a name may hold all of these.
AWKWARD = "[red]<b>:bell:');DROP TABLE x;--\"?$1%s{0}\\\u2028\u202e"
# Free text may also hold controls: to clear the screen, set the title, begin a line, and end a C string.
HOSTILE = f"{AWKWARD}\x1b[2J\x1b]0;title\x07\x9b2J\r\nforged line\x00\x7f"


def assert_inert(output):
    """Our own colours apart, nothing in it acts on a terminal, and no line is the user's."""
    for line in re.sub(r"\x1b\[[0-9;]*m", "", output).split("\n"):
        assert line.isprintable(), repr(line)
        assert not line.startswith("forged")


@pytest.fixture
def printed(capsys, monkeypatch):
    """What a view puts on a wide terminal."""
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("COLUMNS", "2000")

    def render(view):
        capsys.readouterr()
        show(view)
        return capsys.readouterr().out

    return render


@pytest.mark.both_engines
async def test_every_free_field_comes_back_as_it_was_sent_and_is_shown_as_text(bare, printed):
    await bare.start_broker()
    network = await ThirdParty(bare).start()
    await network.publish([*PROFILES, AWKWARD], envelope_id=AWKWARD)
    device = {"ipv4": "10.0.0.7"} | dict.fromkeys(("supi", "dnn", "ip_domain"), AWKWARD)
    phase = {"name": AWKWARD, "profile": "video-4k", "duration_s": 60, "fallbacks": [{"profile": AWKWARD}]}
    trajectory = inspection(workflow_id=AWKWARD, envelope_id=AWKWARD, device=device, phases=[phase])

    submitted = await bare.client.send("robot.job", "submit", trajectory, request_id=AWKWARD[:-2])
    workflow = await bare.client.attach("robot.job")
    await workflow.start()
    await workflow.applied()
    await bare.ask("qos.net.robot.job.default.cap_change", {"kind": "degraded", "reason": HOSTILE})
    await workflow.until(lambda commitment: commitment.state is State.RECOVERING)
    adapted = await workflow.adapt({AWKWARD: AWKWARD})
    await workflow.abort(HOSTILE)
    await bare.stop_broker()
    await bare.start_broker()

    assert (await bare.client.send("robot.job", "submit", trajectory, request_id=AWKWARD[:-2])).duplicate
    [stored] = [each async for each in bare.client.commitments()]
    history = await bare.client.history("robot.job")
    assert (stored.workflow_id, stored.envelope_id, stored.trajectory.device.dnn) == (AWKWARD,) * 3
    assert (stored.trajectory, stored.reason) == (submitted.commitment.trajectory, HOSTILE)
    assert [event.detail.reason for event in history if event.type == "cap_change"] == [HOSTILE]
    assert network.commands[0]["schedule"][0]["phase"] == AWKWARD

    finding = Finding(commitment_id=HOSTILE, domain=HOSTILE, kind="orphan", action="reported")
    for view in (
        views.verdict(Verdict(ok=True, commitment=adapted)),
        views.verdict(Verdict(ok=True, commitment=stored)),
        views.commitments(CommitmentPage(commitments=[stored], next=None)),
        views.history(HistoryPage(events=history, next=None)),
        *(views.event_line(event) for event in history if event.type in ("submit", "cap_change", "adapt", "abort")),
        views.envelope(await bare.client.envelope()),
        views.sync(SyncReport(checked=1, drift=1, findings=[finding], unreachable=[HOSTILE])),
    ):
        output = printed(view)
        assert_inert(output)
        assert f"{AWKWARD[:-2]}\\u2028\\u202e" in output


@pytest.mark.both_engines
async def test_a_cursor_or_a_listing_is_never_part_of_a_statement(bare):
    await bare.start_adapter()
    await bare.start_broker()
    await bare.client.submit(inspection(), agent="robot", key="job")
    await bare.client.submit(
        inspection(device={"ipv4": "10.0.0.8"}, phases=inspection()["phases"][:1]), agent="r_bot", key="job"
    )
    assert [each.commitment_id async for each in bare.client.commitments("r_bot")] == ["r_bot.job"]

    for after in "z' OR '1'='1", f"z{HOSTILE}":
        for subject, items in ("qos.api.robot.list", "commitments"), ("qos.na.default.reservations", "reservations"):
            answer = await bare.ask(subject, {"after": after})
            assert answer.get(items) == [] or answer["error"]["code"] == Code.INVALID_REQUEST, answer


@pytest.mark.both_engines
async def test_what_a_network_agent_lists_is_text_too(bare):
    await bare.start_broker()
    network = await ThirdParty(bare).start()
    network.held[HOSTILE] = {"commitment_id": HOSTILE, "policy_revision": 1, "status": "reserved"}
    await bare.client.submit(inspection(), agent="robot", key="job")
    report = await bare.client.sync()
    assert not [each for each in report.findings if each.commitment_id == "robot.job"]
    await bare.ask("qos.net.robot.job.\x00\x1b'.result", {"policy_revision": 1, "ok": False, "code": HOSTILE})
    await bare.ask("qos.cmd.robot.job.\x00\x1b'", headers={"Request-Id": "one"})
    assert (await bare.client.send("robot.job", "start")).ok


async def test_a_name_with_a_control_character_is_refused_in_inert_words(stack, capsys):
    phase = {"name": "film", "profile": "telemetry", "duration_s": 60}
    changes = [
        *({field: HOSTILE} for field in ("workflow_id", "envelope_id", "domain", "recovery", HOSTILE)),
        *({"device": {"ipv4": "10.0.0.7", field: "\x1b[2J"}} for field in ("supi", "dnn", "ip_domain", "ipv6")),
        *({"phases": [phase | {field: "\x9b2J"}]} for field in ("name", "profile")),
    ]
    for change in changes:
        verdict = await stack.client.send("robot.job", "submit", inspection(**change))
        assert verdict.error.code is Code.INVALID_REQUEST
        assert verdict.error.message.isprintable()


def test_json_and_errors_are_one_inert_line(capsys):
    show_json(Verdict.refusing(Refusal(Code.NETWORK_REFUSED, HOSTILE)))
    with pytest.raises(SystemExit):
        fail(HOSTILE)
    out, err = capsys.readouterr()
    assert json.loads(out)["error"]["message"] == HOSTILE
    assert (out.count("\n"), err.count("\n")) == (1, 1)
    assert_inert(out + err)


@pytest.mark.parametrize("ending", ["\r\nNats-Msg-Id: mine", "\n", "\x00", "\x1b[2J", "\x9b", "\u2028", "\u202e"])
async def test_no_control_character_enters_a_header(bare, ending):
    traceparent = f"01-{'a' * 32}-{'b' * 16}-01-more"
    assert Headers.read({"traceparent": traceparent}).traceparent == traceparent
    for header in {"request_id": f"one{ending}"}, {"traceparent": traceparent + ending}:
        with pytest.raises(Refusal, match="invalid_request: header"):
            await bare.client.send("robot.job", "start", **header)
    with pytest.raises(Refusal, match="is no commitment ID"):
        await bare.client.send(f"robot.job{ending}", "start")


_LOGGING = f"""
from capbroker_runtime.telemetry.logs import configure_logging, log
configure_logging()
log.info("abort", reason={HOSTILE!r}, short="\\x1b[2J", nested={{"reason": {HOSTILE!r}}})
try:
    raise ValueError("\\x1b[2J\\x9b2J")
except ValueError:
    log.exception("failed")
"""


def test_a_log_for_programs_holds_the_text_exactly_and_inertly():
    written = subprocess.run([sys.executable, "-c", _LOGGING], env=environment(), capture_output=True, check=True)
    assert_inert(written.stderr.decode())
    entry, failure = map(json.loads, written.stderr.splitlines())
    assert entry["reason"] == entry["nested"]["reason"] == HOSTILE
    assert "ValueError: \x1b[2J" in failure["exception"]


def test_a_log_on_a_terminal_spells_controls_out():
    screen, terminal = pty.openpty()
    with open(screen, "rb", buffering=0) as reader:
        subprocess.run([sys.executable, "-c", _LOGGING], env=environment(), stderr=terminal, check=True)
        os.write(terminal, b"the end")
        written = b""
        while not written.endswith(b"the end"):
            written += reader.read(4096)
    os.close(terminal)
    assert_inert(written.decode().replace("\r\n", "\n"))
    assert b"ValueError: \\x1b[2J" in written
