"""Files that would cost too much to read, and YAML that the parser would read against the specification."""

import pytest

from capbroker import Refusal, Trajectory
from capbroker.text import Unreadable
from capbroker_cli.files.loading import load
from capbroker_cli.files.yaml_reader import parse_yaml
from capbroker_cli.hosting.settings import load_settings
from capbroker_schemas.envelope import Envelope

COSTLY = {
    "dotted.toml": (lambda: "\n" + "a." * 20_000 + "a = 1", "line 2: has a key of more than 12 dotted parts"),
    "quoted.toml": (lambda: "[" + '"a" . ' * 20_000 + "a]", "line 1: has a key of more than 12 dotted parts"),
    "values.toml": (lambda: "a = [" + "1," * 50_000 + "]", "holds more than 40000 keys and values"),
    "long.toml": (lambda: "#" * 2**21, "holds more than 1048576 characters"),
    "key.toml": (lambda: f"[domains.{'a' * 999}]", "line 1: holds more than 256 characters in one key"),
    "values.json": (lambda: '{"phases": [' + "{}," * 250_000 + "{}]}", "holds more than 200000 values"),
    "phases.json": (lambda: '{\n"phases": [' + "{}," * 256 + "{}]}", "line 2: phases: has too many entries"),
    "key.json": (lambda: f'{{"{"a" * 999}": 1}}', "line 1: holds more than 256 characters in one key"),
    "lines.json": (lambda: "\r" * 500_000, "holds more than 400000 lines"),
    "alias.yaml": (lambda: f"a: &a {'1' * 50_000}\nb: [{'*a, ' * 4000}]", "line 2: holds more than 8388608 characters"),
    "ports.yaml": (lambda: "device:\n  ports:\n" + "  - x\n" * 65, "line 2: device.ports: has too many entries"),
}


@pytest.mark.parametrize("name", COSTLY)
def test_a_file_past_a_limit_is_refused_for_its_size(tmp_path, name):
    content, cause = COSTLY[name]
    (path := tmp_path / name).write_bytes(content().encode())
    with pytest.raises(Refusal) as refused:
        load_settings(str(path)) if name.endswith(".toml") else load(Trajectory, str(path))
    assert refused.value.code == "too_large"
    assert refused.value.message.startswith(f"{path}: {cause}")


def test_dots_in_text_comments_and_numbers_are_no_parts_of_a_key(tmp_path):
    dots = "a." * 20
    (path := tmp_path / "a.toml").write_text(f"# {dots}\n[agents.'robot']\n[domains.a.profiles]\n'{dots}' = {{}}\n")
    assert list(load_settings(str(path)).domains["a"].profiles) == [dots]


def test_a_file_may_hold_more_than_a_message(tmp_path):
    segment = '{"start": "2030-01-01T00:00:00Z", "end": "2030-01-01T00:00:00Z", "profiles": {}}'
    head = (
        '"envelope_id": "e", "domain": "d", "issued_at": "2030-01-01T00:00:00Z", "valid_until": "2030-01-01T00:00:00Z"'
    )
    (path := tmp_path / "a.json").write_text(f'{{{head}, "segments": [{", ".join([segment] * 5000)}]}}')
    assert len(load(Envelope, str(path)).segments) == 5000


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("name: >-\n  weld \n  seam\n", "line 2: ends in blanks"),
        ("name: |\n  weld\n     \n  seam\n", "line 3: ends in blanks"),
        ("name: |\n\t\npriority: 1\n", "line 2: ends in blanks"),
        ('name: "weld\\ \n  seam"\n', "line 1: ends in blanks"),
        ("choices: {?weld: video-hd}\n", "line 1: a value begins with '?'"),
        ("name: &first:one weld\n", "line 1: an anchor's name"),
        ("name: 'weld'#7\n", "line 1: a comment needs a space"),
        ("ports: [1,#2\n  3]\n", "line 1: a comment needs a space"),
        ("name: >-#7\n  weld\n", "line 1: a comment needs a space"),
        ("ports: [1,\n2]\n", "line 2: goes on with the value from line 1"),
        ("name: 'weld\npriority: 5'\n", "line 2: goes on with the value from line 1"),
        ("ports: [-]\n", "line 1: a lone '-'"),
        ("name: weld\n%YAML 1.2\n---\n", "line 2: a directive"),
        ("%TAG !a! b\n---\nname: weld\n", "line 1: a directive"),
    ],
)
def test_yaml_that_the_parser_would_misread_is_refused(text, fault):
    with pytest.raises(Unreadable) as refused:
        parse_yaml(text, {})
    assert str(refused.value).startswith(fault)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("# A note.\n%YAML 1.2\n---\na: b\n", "b"),
        ("a: [\n  b, # A note.\n# Another.\n  c\n]\n", ["b", "c"]),
        ("a: >- # A note. \n  weld\n  \n  seam\n \n", "weld\nseam"),
        ("a: 'weld \n  seam' \t\n", "weld seam"),
        ("a: [why?, '#', b#c]\n", ["why?", "#", "b#c"]),
        ("a:\n  ? b\n  : c\n", {"b": "c"}),
    ],
)
def test_its_harmless_neighbours_are_read(text, value):
    assert parse_yaml(text, {})[0] == {"a": value}


@pytest.mark.parametrize("name", ["a.json", "a.yaml", "a.toml"])
def test_a_markdown_fence_is_named(tmp_path, name):
    (path := tmp_path / name).write_text("```\n{}\n```\n")
    with pytest.raises(Refusal, match=r"line 1.*; remove the Markdown fence"):
        load_settings(str(path)) if name.endswith(".toml") else load(Trajectory, str(path))
