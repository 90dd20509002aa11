"""Reading users' files, however they were saved."""

import pytest

from capbroker import Refusal, Trajectory
from capbroker_cli.files import read_json, read_toml, validated
from capbroker_cli.settings import Settings, load_settings
from tests.support.samples import ROOT


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "input").write_bytes(content)
        return str(tmp_path / "input")

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_every_way_of_saving_gives_the_same(saved, encoding, mark, newline):
    for read, text in (read_json, '{\n"name": "Prüfung"\n}\n'), (read_toml, '# A note\nname = "Prüfung"\n'):
        assert read(saved((mark + text.replace("\n", newline)).encode(encoding))) == {"name": "Prüfung"}


@pytest.mark.parametrize(
    ("read", "content", "cause"),
    [
        (read_json, b"", "is empty"),
        (read_json, b'{\n"a": 1', "line 2, column 7: is not JSON: it ends too early"),
        (read_json, b'{\n"a": 1,\n}', "comma"),
        (read_json, b'{"a": {"b": 1},\n"\\u0061": 2}', "line 2: the key 'a' appears twice"),
        (read_json, '{\n"a": "Prüfung"}'.encode("cp1252"), "line 2: the byte 0xfc is not UTF-8"),
        (read_json, '{"a": 1}'.encode("utf-16")[:-1], "is not UTF-16"),
        (read_json, b"[" * 100_000, "nested too deeply"),
        (read_json, b"9" * 5000, "is not JSON"),
        (read_json, b" " * 9 * 2**20, "is larger than"),
        (read_toml, b"a = 1\na = 2\n", "line 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_names_the_file_and_the_cause(saved, read, content, cause):
    path = saved(content)
    with pytest.raises(Refusal) as refused:
        read(path)
    assert refused.value.message.startswith(f"{path}: ")
    assert cause in refused.value.message


def test_a_key_may_recur_in_other_objects_and_inside_text(saved):
    assert read_json(saved(rb'{"a": {"a": "}\"a\": {"}, "b": [{"a": 1}, {"a": "a"}]}'))["a"] == {"a": '}"a": {'}


def test_a_wrong_field_is_named_with_its_file(saved):
    path = saved((ROOT / "examples/inspection.json").read_bytes().replace(b"120", b"NaN"))
    with pytest.raises(Refusal, match=r"input: phases\[0\]\.duration_s: must be a finite number"):
        validated(Trajectory, read_json(path), path)


def test_the_example_settings_are_the_defaults():
    assert load_settings(str(ROOT / "examples/capbroker.toml")) == load_settings(None)


@pytest.mark.parametrize("content", [b"", b"[domains]\n", b"[broker]\n"])
def test_without_domains_there_is_the_default_one(saved, content):
    assert load_settings(saved(content)) == Settings()
    assert list(Settings().domains) == ["default"]
