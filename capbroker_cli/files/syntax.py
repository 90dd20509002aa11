"""JSON and TOML, with the line of each value. Their parsers give none, so the text is scanned as well."""

import json
import re
import tomllib
from collections.abc import Iterator
from itertools import islice
from typing import Any

from capbroker.text import Unreadable, line_at
from capbroker_cli.files import bounds
from capbroker_schemas.errors import Code
from capbroker_schemas.sizes import Location

# The line of each value, by its location as pydantic gives it.
Lines = dict[Location, int]

# It comes with text that is pasted from a web page, and looks like any other.
NO_BREAK_SPACE = "holds a no-break space; type a plain space in its place"

# Text may be broken here, so a string need not close. To search on for its end would take quadratic time.
_STRING = r'"(?:[^"\\\n]++|\\.?)*+"?'
_JSON_VALUE = re.compile(rf'(?:{_STRING}|[^",\[{{]++)*+.?')
_JSON_TOKEN = re.compile(rf"[\s,]*+(({_STRING})(\s*+:)?|[][{{}}]|[^\s,\]}}]+|\Z)")
_TOML_TEXT = re.compile(
    r'"""(?:[^"\\]++|\\.?|")*?(?:"{3,5}|\Z)' r"|'''.*?(?:'{3,5}|\Z)" rf"|{_STRING}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
_TOML_TOKEN = re.compile(rf"{_TOML_TEXT.pattern}|[][{{}}]|\n\s*+", re.DOTALL)
_TOML_LONG_KEY = re.compile(rf"\.(?:[^.,=\n]*+\.){{{bounds.MAX_KEY_PARTS - 1}}}")


def parse_json(text: str) -> tuple[Any, Lines]:
    values = sum(1 for _ in islice(_JSON_VALUE.finditer(text), bounds.MAX_JSON_VALUES + 1))
    bounds.check_count(values, bounds.MAX_JSON_VALUES, "values")
    try:
        data = json.loads(text)
    except json.JSONDecodeError as error:
        raise Unreadable(f"line {error.lineno}, column {error.colno}: is not JSON: {_json_cause(error)}") from None
    except ValueError:
        raise Unreadable("is not JSON: a number has too many digits") from None
    except RecursionError:
        raise Unreadable("is nested too deeply") from None
    return data, _json_lines(text)


def parse_toml(text: str) -> tuple[dict[str, Any], Lines]:
    _check_toml_size(text)
    try:
        return tomllib.loads(text), _toml_lines(text)
    except ValueError as error:
        raise _toml_fault(text, str(error)) from None
    except RecursionError:
        raise Unreadable("is nested too deeply") from None


def _check_toml_size(text: str) -> None:
    bounds.check_count(len(text), bounds.MAX_TOML_CHARS, "characters")
    bare = _TOML_TEXT.sub(lambda found: "\n" * found[0].count("\n"), text)
    if found := _TOML_LONG_KEY.search(bare):
        cause = f"has a key of more than {bounds.MAX_KEY_PARTS} dotted parts; if it is text, quote it"
        raise Unreadable(cause, line_at(bare, found.start()), Code.TOO_LARGE)
    bounds.check_count(sum(map(bare.count, ",.=[{")), bounds.MAX_TOML_VALUES, "keys and values")


def _json_cause(error: json.JSONDecodeError) -> str:
    before, found = error.doc[: error.pos].rstrip(), error.doc[error.pos : error.pos + 1]
    if not found:
        return "it ends too early" if before else "it is empty"
    if found in "]}" and before.endswith(","):
        return f"remove the comma before {found!r}"
    if found == "\xa0":
        return f"it {NO_BREAK_SPACE}"
    if found in "/#":
        return "remove the comment"
    return f"{error.msg.removesuffix(' at')} (found {found!r})"


def _toml_fault(text: str, message: str) -> Unreadable:
    """Before Python 3.14, the position is only in the message."""
    rows = text.split("\n")
    cause, _, place = message.rpartition(" (at ")
    if found := re.fullmatch(r"line (\d+), column (\d+)\)", place):
        line, column = int(found[1]), int(found[2])
        if rows[line - 1][column - 1 : column] == "\xa0":
            return Unreadable(NO_BREAK_SPACE, line)
        if re.match(r"\s*\[[\w.-]*[*?]", rows[line - 1]):
            cause = 'put a name with * or ? in quotes, as in [agents."robot-*"]'
        return Unreadable(f"line {line}, column {column}: is not TOML: {cause[:200]}")
    return Unreadable(f"is not TOML: {message}", len(text.rstrip().split("\n")) if cause else None)


def _json_lines(text: str) -> Lines:
    """Of valid JSON. Also refuses a repeated key, of which the parser keeps the last value in silence."""
    lines: Lines = {}
    line = 1
    path: list[int | str] = []
    for found in _JSON_TOKEN.finditer(text):
        token, string, colon = found.groups()
        line += text.count("\n", found.start(), found.start(1))
        if colon:
            path[-1] = key = json.loads(string) if "\\" in string else string[1:-1]
            bounds.check_key(key, line)
            if tuple(path) in lines:
                raise Unreadable(f"the key {key[:64]!r} appears twice in one object; remove one", line)
            lines[tuple(path)] = line
            line += colon.count("\n")
        elif token in ("]", "}"):
            path.pop()
        elif token:
            if path and isinstance(path[-1], int):
                path[-1] += 1
            lines.setdefault(tuple(path), line)
            if token in ("[", "{"):
                path.append(-1 if token == "[" else "")
                bounds.check_depth(len(path), line)
    return lines


def _toml_lines(text: str) -> Lines:
    """Of valid TOML. Each statement is parsed again, alone, to see what it sets."""
    lines: Lines = {}
    text += "\n"
    table: Location = ()
    start, depth, line = 0, 0, 1
    for token in _TOML_TOKEN.finditer(text):
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        if token[0][0] == "\n" and not depth:
            statement, start = text[start : token.end()].lstrip(" \t"), token.end()
            is_header = statement.startswith("[")
            if statement[0] not in "#\n":
                for location in _locations(tomllib.loads(statement), () if is_header else table, line):
                    lines.setdefault(location, line)
                    table = location if is_header else table
            line += statement.count("\n")
    return lines


def _locations(table: dict[str, Any], path: Location, line: int) -> Iterator[Location]:
    bounds.check_depth(len(path), line)
    for name, value in table.items():
        bounds.check_key(name, line)
        yield (*path, name)
        if isinstance(value, dict):
            yield from _locations(value, (*path, name), line)
