"""Reading users' files, however they were saved."""

import json
import re
import ssl
from pathlib import Path

import pytest
import trustme
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from capbroker import Refusal, Trajectory
from capbroker.text import Unreadable, clean_pem, read_secret
from capbroker_cli.files.loading import File, load
from capbroker_cli.hosting.settings import Settings, load_settings
from capbroker_schemas.commands import Adaptation
from ia_simulator.scenario import Scenario
from tests.support.samples import ROOT, inspection

YAML = (ROOT / "examples/inspection.yaml").read_text()
JSON = (ROOT / "examples/inspection.json").read_text()


@pytest.fixture
def saved(tmp_path):
    def save(content, name="input"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / name)

    return save


def read_json(path):
    return File(path).parse()


def read_toml(path):
    return File(path).parse_toml()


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
        (read_toml, b"a = 1\nb = [\n", "line 2: is not TOML"),
        (read_toml, "a = 1\nb =\xa02\n", "line 2: holds a no-break space"),
        (read_json, '{"a":\xa02}', "line 1, column 6: is not JSON: it holds a no-break space"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_names_the_file_and_the_cause(saved, read, content, cause):
    path = saved(content, "input.json" if read is read_json else "input.toml")
    with pytest.raises(Refusal) as refused:
        read(path)
    assert refused.value.message.startswith(f"{path}: ")
    assert cause in refused.value.message


def test_a_key_may_recur_in_other_objects_and_inside_text(saved):
    assert read_json(saved(rb'{"a": {"a": "}\"a\": {"}, "b": [{"a": 1}, {"a": "a"}]}'))["a"] == {"a": '}"a": {'}


def test_a_wrong_field_is_named_with_its_file(saved):
    path = saved((ROOT / "examples/inspection.json").read_bytes().replace(b"120", b"NaN"))
    with pytest.raises(Refusal, match=r"input: line \d+: phases\[0\]\.duration_s: must be a finite number"):
        load(Trajectory, path)


def test_the_example_settings_are_the_defaults():
    assert load_settings(str(ROOT / "examples/capbroker.toml")) == load_settings(None)


@pytest.mark.parametrize("content", [b"", b"[domains]\n", b"[broker]\n"])
def test_without_domains_there_is_the_default_one(saved, content):
    assert load_settings(saved(content)) == Settings()
    assert list(Settings().domains) == ["default"]


def as_saved_on_windows(text, encoding):
    return ("\ufeff" + text.replace("\n", " \t\r\n")).encode(encoding)


def fault_of(read, *arguments):
    with pytest.raises(Refusal) as refused:
        read(*arguments)
    return refused.value.message.removeprefix(f"{arguments[-1]}: ")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize(("text", "name"), [(YAML, "a.yaml"), (YAML, "a"), (JSON, "a.JSON"), (JSON, "a.yml")])
def test_yaml_and_json_give_the_same_trajectory(saved, encoding, text, name):
    path = saved(as_saved_on_windows(text.replace("weld-inspection", "Prüfung"), encoding), name)
    assert load(Trajectory, path) == Trajectory.model_validate(inspection(workflow_id="Prüfung"))


@pytest.mark.parametrize(
    "text", ["off", "No", "true", "1:30", "010", "1e3", "1.10", "0x1F", "1_000", ".inf", "2030-01-01", "=", "a#7"]
)
def test_a_plain_name_stays_as_it_was_typed(saved, text):
    assert load(Trajectory, saved(YAML.replace("approach", text))).phases[0].name == text
    assert load(Adaptation, saved(f"choices:\n  {text}: {text}\n")).choices == {text: text}


def test_phone_numbers_addresses_and_times_stay_text(saved):
    device = "phone_number: +491701234567\n  ipv6: 1:2:3:4:5:6:7:8\n  slice: {sst: 1, sd: 000010}\n  dnn: ~"
    found = load(Trajectory, saved(YAML.replace("ipv4: 10.45.0.2", device) + "start_at: 2030-01-01 10:00:00+01:00"))
    assert json.loads(found.device.encode()) == {
        "ipv6": "1:2:3:4:5:6:7:8",
        "phone_number": "+491701234567",
        "slice": {"sst": 1, "sd": "000010"},
    }
    assert found.start_at.isoformat() == "2030-01-01T10:00:00+01:00"


@pytest.mark.parametrize(("text", "seconds"), [("1e3", 1000), ("1.5E+1", 15), (".5", 0.5), ("+7", 7), ("\t8 #1", 8)])
def test_a_number_is_decimal(saved, text, seconds):
    assert load(Trajectory, saved(YAML.replace("120", text))).phases[0].duration_s == seconds


def test_anchors_merges_and_document_marks_work(saved):
    text = "---\n- &a {name: !!str null, profile: &p '010', duration_s: 1}\n- <<: *a\n  name: *p\n...\n---\n"
    phases = load(Adaptation, saved(text)).phases
    assert [(each.name, each.profile, each.duration_s) for each in phases] == [("null", "010", 1), ("010", "010", 1)]


def test_a_scenario_reads_alike_in_yaml(saved):
    path = ROOT / "examples/scenario.json"
    assert load(Scenario, saved(yaml.safe_dump(json.loads(path.read_text())))) == load(Scenario, str(path))


EXPLOSION = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(30))


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("120", "1:30", "line 11: 1:30 is not a number"),
        ("120", "010", "line 11: 010 may be octal or decimal"),
        ("120", "1_000", "line 11: phases[0].duration_s: must be a valid number"),
        ("120", "0x10", "line 11: phases[0].duration_s: must be a valid number"),
        ("120", "1,5", "line 11: phases[0].duration_s: must be a valid number"),
        ("120", "'120'", "line 11: phases[0].duration_s: must be a valid number"),
        ("120", "9" * 5000, "line 11: phases[0].duration_s: must be a finite number"),
        ("120", "", "line 11: phases[0].duration_s: must be a valid number"),
        ("    duration_s: 120\n", "", "line 9: phases[0].duration_s: is required"),
        ("duration_s: 600", "duration: 600", "line 17: phases[1].fallbacks[1].duration: unknown field"),
        ("device:", "start_at: 2030-01-01 10:00:00\ndevice:", "line 3: start_at: must be an RFC 3339 time"),
        ("approach", "null", "line 9: null means no value"),
        ("approach", "seam #7", "line 9: '#' begins a comment"),
        ("approach", "\u201capproach\u201d", "line 9: the value is in typographic quotes"),
        ("approach", "'a\x85b'", "line 9: holds the invisible character U+0085"),
        ("approach", "!!python/name:os.getcwd ''", "line 9: the tag"),
        ("approach", "*first", "line 9: *first names no anchor"),
        ("approach", "&loop [*loop]", "line 9: *loop names no anchor"),
        ("approach", "a: b", "line 9: is not YAML"),
        ("approach", "'open", "from line 9"),
        ("approach", "[" * 100, "line 9: is nested too deeply"),
        ("approach", "[" * 100_000, "line 9: "),
        ("weld-inspection", "weld\n  priority:5", "line 2: the value runs on into line 3"),
        ("workflow_id: ", "workflow_id:\xa0", "line 2: holds a no-break space"),
        ("  ports", "\xa0\xa0ports", "line 7: holds a no-break space"),
        ("# The", "```yaml\n# The", "line 1: is not YAML: found character that cannot start any token (found '`')"),
        ("  ports", "\tports", "line 7: is indented with a tab"),
        ("server:", "device:", "line 5: the key 'device' appears twice"),
        ("server:", "[a]:", "line 5: a key must be text"),
        ("server:", "<<: 1\nserver:", "line 5: << takes an object"),
        ("server:", "---\nserver:", "line 6: a second document begins"),
        ("server:", f"{EXPLOSION}server:", "with its aliases spelt out"),
        (YAML, "# Nothing yet.\n", "it is empty"),
    ],
    ids=lambda value: value[:20],
)
def test_doubtful_yaml_is_refused_with_its_line(saved, old, new, fault):
    assert fault in fault_of(load, Trajectory, saved(YAML.replace(old, new), "a.yaml"))


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("600", "-1", "line 8: phases[1].fallbacks[1].duration_s: must be greater than 0"),
        ('"name": "report", ', "", "line 9: phases[2].name: is required"),
        ("[5004]", "[5004,\n0]", "line 5: server.ports[1]: "),
        ("120", "120, // Seconds.", "line 6, column 69: is not JSON: remove the comment"),
        ("  ]\n}", "  ]\n}\n" + "x\0" * 3, "line 13: holds a zero byte"),
        ("approach", "\\ud800", "line 6: phases[0].name: "),
        ("workflow_id", "\\ud800", "line 1: "),
    ],
)
def test_a_fault_in_json_names_its_line(saved, old, new, fault):
    assert fault_of(load, Trajectory, saved(JSON.replace(old, new))).startswith(fault)


def test_each_wrong_field_has_its_own_line(saved):
    message = fault_of(load, Trajectory, saved(YAML.replace("5004", "0").replace("240", "0")))
    assert set(re.findall(r"line (\d+): (\w+)", message)) == {("7", "server"), ("22", "phases")}


def test_a_list_of_phases_is_an_adaptation_and_keeps_its_lines(saved):
    assert fault_of(load, Adaptation, saved("- {name: a, profile: b, duration_s: 1}\n- name: c\n")).startswith("line 2")
    assert load(Adaptation, saved(json.dumps(inspection()["phases"]))).phases[2].name == "report"


@pytest.mark.parametrize(
    ("last", "fault"),
    [
        ('[broker]\n# [x\ngrace_s = "hunter2"', "line 10: broker.grace_s: must be a valid number"),
        ('[domains."a"]\n\nsim.loss = 2', "line 10: domains.a.sim.loss: "),
        ('[domains.b]\ndriver = "qod"\nqod = {token = "hunter2"}', "line 10: domains.b.qod.url: is required"),
    ],
)
def test_a_fault_in_the_settings_names_its_line_and_no_value(saved, last, fault):
    first = (
        "[domains.x.nwdaf]\nurl = 'http://127.0.0.1'\nplmn = \"001-01\"\ntacs = [\n'0001', # ]\n]\ntoken = '''[#\"'''\n"
    )
    message = fault_of(load_settings, saved(first + last))
    assert message.startswith(fault)
    assert "hunter2" not in message


SNIPPETS = [*"\n\t \"'[]{}:,#&*!|>?-%@\\=.0", "---\n", "<<: ", "&a ", "*a", '"""', "\\ud800", "\\U99999999", "é", "😀"]


@pytest.mark.parametrize("name", ["inspection.yaml", "inspection.json", "capbroker.toml"])
def test_no_edit_of_a_file_gives_a_traceback(saved, name):
    original = (ROOT / "examples" / name).read_text()

    @settings(max_examples=150, deadline=None, derandomize=True)
    @given(st.lists(st.tuples(st.integers(0, len(original)), st.integers(0, 9), st.sampled_from(SNIPPETS)), max_size=3))
    def edit(changes):
        text = original
        for position, cut, snippet in changes:
            text = text[:position] + snippet + text[position + cut :]
        path, message = saved(text, name), None
        try:
            load_settings(path) if name.endswith("toml") else load(Trajectory, path)
        except Refusal as refusal:
            message = refusal.message
        assert message is None or re.match(rf"{re.escape(path)}: line \d", message)

    edit()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_secret_is_the_same_however_it_was_saved(saved, encoding):
    assert read_secret(saved(as_saved_on_windows("pä ss\nword\n\n", encoding))) == "pä ss\nword"


def test_a_secret_in_a_code_page_is_refused_and_not_quoted(saved):
    with pytest.raises(Unreadable, match=r"^line 1: it is not UTF-8; save the file as UTF-8$"):
        read_secret(saved("päss".encode("cp1252")))


def test_an_empty_key_file_is_called_so(saved):
    with pytest.raises(Unreadable, match="it is empty"), clean_pem(Path(saved("\ufeff\r\n"))):
        pass


@pytest.mark.parametrize("has_memory_files", [True, False])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_openssl_gets_every_certificate_and_key(saved, monkeypatch, encoding, has_memory_files):
    if not has_memory_files:
        monkeypatch.delattr("os.memfd_create", raising=False)
    authorities = trustme.CA(), trustme.CA()
    joined = b"".join(
        as_saved_on_windows(f"Zürich\n {each.cert_pem.bytes().decode()}", encoding) for each in authorities
    )
    chain = authorities[0].issue_cert("localhost").private_key_and_cert_chain_pem.bytes().decode()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    with clean_pem(Path(saved(joined))) as ca, clean_pem(Path(saved(as_saved_on_windows(chain, encoding), "k"))) as key:
        context.load_verify_locations(ca)
        context.load_cert_chain(key)
    assert len(context.get_ca_certs()) == 2
    assert not Path(key).exists()
