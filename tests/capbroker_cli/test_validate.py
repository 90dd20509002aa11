"""`capbroker validate`."""

import json

import pytest

from capbroker_cli.commands.validate import Kind, validate
from tests.capbroker_cli.checks import assert_one_line
from tests.support.processes import capbroker
from tests.support.samples import ROOT, envelope, inspection

EXAMPLES = ROOT / "examples"
YAML = (EXAMPLES / "inspection.yaml").read_text()


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    """Gives the answer of `--json` for a file with this text."""
    monkeypatch.chdir(tmp_path)

    def run(text, name="a", **options):
        (tmp_path / name).write_text(text)
        status = 0
        try:
            validate(name, as_json=True, **options)
        except SystemExit as ended:
            status = ended.code
        answer = json.loads(capsys.readouterr().out)
        assert status == (0 if answer["ok"] else 1)
        return answer

    return run


@pytest.mark.parametrize(
    ("example", "kind"),
    [
        ("inspection.json", "trajectory"),
        ("inspection.yaml", "trajectory"),
        ("plan.json", "demand"),
        ("scenario.json", "scenario"),
        ("capbroker.toml", "settings"),
    ],
)
def test_the_kind_is_told_with_or_without_a_suffix(check, example, kind):
    for name in example, "a":
        answer = check((EXAMPLES / example).read_text(), name, config=str(EXAMPLES / "capbroker.toml"))
        assert answer == {"ok": True, "kind": kind, "warnings": []}


def test_an_envelope_is_told(check):
    assert check(json.dumps(envelope()))["kind"] == "envelope"


def test_every_example_is_valid(check):
    examples = [path for path in EXAMPLES.iterdir() if path.suffix in (".json", ".yaml", ".toml")]
    assert [path.name for path in examples if not check(path.read_text(), path.name)["ok"]] == []


def test_a_file_with_a_mistake_is_still_told(check):
    assert "did you mean 'workflow_id'" in check(YAML.replace("workflow_id", "workflow"))["error"]["message"]
    assert "--kind" in check("hello: world")["error"]["message"]
    assert "workflows: is required" in check("hello: world", kind=Kind.SCENARIO)["error"]["message"]


def test_what_the_broker_would_find_too_large_is_refused(check):
    fallbacks = [{"profile": f"{index:064}"} for index in range(16)]
    phases = [{"name": f"p{index}", "profile": "a", "duration_s": 1, "fallbacks": fallbacks} for index in range(256)]
    assert check(json.dumps(inspection(phases=phases)))["error"]["code"] == "too_large"


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (
            YAML.replace("video-hd", "video_hd"),
            "line 16: the settings have no profile 'video_hd' in the domain 'default'; did you mean 'video-hd'?",
        ),
        (
            YAML.replace("- name: report", "- domain: yard\n    name: report"),
            "line 18: the settings have no domain 'yard'",
        ),
        ("choices:\n  inspect: x", "line 2: the settings have no profile 'x'"),
        ("- {name: a, profile: x, duration_s: 1}", "line 1: the settings have no profile 'x'"),
        (
            "workflows:\n- workflow_id: w\n  phases: [{name: a, profile: x, duration_s: 1}]",
            "line 3: the settings have no profile 'x' in the domain 'default'",
        ),
    ],
    ids=["fallback", "domain", "choices", "phases", "scenario"],
)
def test_what_the_settings_lack_is_a_warning(check, text, warning):
    assert check(text, config=str(EXAMPLES / "capbroker.toml"))["warnings"] == [f"a: {warning}"]
    assert check(text)["warnings"] == []


async def test_the_command_reads_standard_input():
    done = await capbroker("validate", "-", stdin=YAML.encode("utf-16"))
    assert (done.returncode, done.stdout) == (0, "standard input: valid trajectory\n")
    refused = await capbroker("validate", "-", stdin=YAML.replace("120", "2:00").encode())
    assert_one_line(refused, "standard input: line 11: 2:00 is not a number")


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (YAML + "start_within_s: 60", "trajectory"),
        (
            YAML + "start_within_s: 60\nelastic: true\npreempt: false\nheartbeat_s: 5\nrecovery_timeout_s: 9",
            "trajectory",
        ),
        (YAML + "start_within_s: 60\nmargin_s: 1", "demand"),
        ("start_at: 2030-01-01T10:00:00Z", "amendment"),
        ("choices: {a: x}\nphases: [{name: a, profile: x, duration_s: 1}]", "adaptation"),
        ('[agents."robot-*"]\nmax_priority = 5\nmay_preempt = false\ndevices = ["10.45.0.0/24"]', "settings"),
        ("[broker]\nmax_pause_s = 60\n[domains.hall]\nlead_s = 0.5", "settings"),
    ],
    ids=range(7),
)
def test_a_file_with_terms_or_limits_is_told(check, text, kind):
    assert check(text) == {"ok": True, "kind": kind, "warnings": []}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[agents."robot 7"]', ["line 1", "agent's name"]),
        ('[agents."robot-*"]\nmax_prio = 5', ["line 2", "did you mean 'max_priority'"]),
        ('[agents."robot-*"]\nmay_preempt = "no"', ["line 2", "may_preempt"]),
        ('[agents."robot-*"]\ndevices = ["10.45.0.0/33"]', ["line 2", "10.45.0.0/24"]),
        ("[broker]\n[agents.robot-*]", ["line 2", '[agents."robot-*"]']),
        ("[broker]\nmax_pause_s = 0", ["line 2", "max_pause_s"]),
        ("[domains.hall]\nlead_s = -1", ["line 2", "lead_s"]),
    ],
)
def test_a_bad_limit_is_named_with_its_line(check, text, words):
    message = check(text)["error"]["message"]
    assert [word for word in words if word not in message] == []
