"""The YAML reader and the line scanners, on generated text."""

import json
from contextlib import suppress
from functools import reduce
from operator import getitem

import pytest
import yaml
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from capbroker import Trajectory
from capbroker.text import Unreadable
from capbroker_cli.files.syntax import parse_json, parse_toml
from capbroker_cli.files.yaml_reader import parse_yaml

SEEDED = settings(max_examples=100, deadline=None, derandomize=True, phases=[Phase.generate])
SCHEMA = Trajectory.model_json_schema()
PARSERS = {"json": parse_json, "toml": parse_toml, "yaml": lambda text: parse_yaml(text, SCHEMA)}

PIECES = st.sampled_from(
    [
        *"\n\t \"'[]{}:,#&*!|>?-%\\=.01ae\xa0😀",
        *(
            "---\n",
            "...\n",
            "\n  ",
            "- ",
            ": ",
            " = ",
            "<<: ",
            "&a ",
            "*a",
            "|+\n",
            ">2-",
            '"""',
            "'''",
            '\\"',
            "[[a]]\n",
        ),
        *("!!str ", "!%ff ", "%YAML 1.2\n", "\\ud800", "\\U99999999", "null", "priority: ", "phases:\n", "1e999", "0x"),
    ]
)
TEXTS = st.lists(PIECES, max_size=6).map("".join)
DOCUMENTS = st.builds(lambda a, b, c: {a: [b, {b: c}, [], [c]], f"{a}2": {c: a}}, TEXTS, TEXTS, TEXTS)


@pytest.mark.parametrize("syntax", PARSERS)
@SEEDED
@given(st.lists(PIECES, max_size=20).map("".join))
def test_any_text_is_read_or_refused_in_one_line(syntax, text):
    try:
        data, lines = PARSERS[syntax](text)
    except Unreadable as fault:
        assert "\n" not in str(fault)  # noqa: PT017
    else:
        assert all(1 <= line <= text.count("\n") + 1 for line in lines.values())
        assert lines or data == {}


@pytest.mark.parametrize("syntax", PARSERS)
@settings(SEEDED, max_examples=SEEDED.max_examples // 5)
@given(TEXTS, st.lists(PIECES, min_size=1, max_size=3).map("".join), TEXTS)
def test_a_long_repetition_comes_to_an_end(syntax, before, repeated, after):
    """At this length, a scan that takes quadratic time runs into the time limit of the tests."""
    lines = {}
    with suppress(Unreadable):
        _, lines = PARSERS[syntax](text := before + repeated * (500_000 // len(repeated)) + after)
    assert len(lines) <= len(text)


@SEEDED
@given(DOCUMENTS, st.sampled_from([None, 0, 2]), st.sampled_from([": ", "\n:\n"]))
def test_each_key_of_json_has_its_line(document, indent, colon):
    text = json.dumps(document, indent=indent, separators=(",", colon))
    data, lines = parse_json(text)
    assert data == document
    for location, line in lines.items():
        reduce(getitem, location, document)
        if location and isinstance(location[-1], str):
            assert json.dumps(location[-1]) in text.split("\n")[line - 1]


@SEEDED
@given(
    st.lists(st.tuples(TEXTS, st.sampled_from(["[t{}]", "k{} = %s", "k{}.a = [\n%s, # ]\n]", "k{} = '''\n'\"[\n''''"])))
)
def test_each_statement_of_toml_has_its_line(statements):
    text, table, expected = "", (), {}
    for number, (value, form) in enumerate(statements):
        table = (f"t{number}",) if form[0] == "[" else table
        expected[table if form[0] == "[" else (*table, f"k{number}")] = text.count("\n") + 1
        text += (
            form.format(number).replace("%s", json.dumps(value, ensure_ascii=False))
            + "\n \n# '[\n" * (number % 2)
            + "\n"
        )
    assert parse_toml(text)[1].items() >= expected.items()


@SEEDED
@given(DOCUMENTS, st.sampled_from([None, '"', "'", "|", ">"]), st.booleans(), st.sampled_from([10, 10_000]))
def test_yaml_is_read_as_it_was_written_or_refused(document, style, is_flow, width):
    text = yaml.dump(document, default_style=style, default_flow_style=is_flow, width=width)
    try:
        assert parse_yaml(text, {})[0] == document
    except Unreadable:
        assert (style, width) != ('"', 10_000)
