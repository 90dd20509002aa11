"""JSON and TOML, with the line of each value. Their parsers give none, so the text is scanned as well."""

import json
import re
import tomllib
from collections.abc import Iterator
from typing import Any

from capbroker.text import Unreadable

Location = tuple[int | str, ...]
# The line of each value, by its location as pydantic gives it.
Lines = dict[Location, int]

# Far above any real input, and far below what would overflow a stack.
MAX_DEPTH = 64
# It comes with text that is pasted from a web page, and looks like any other.
NO_BREAK_SPACE = "holds a no-break space; type a plain space in its place"

_JSON_TOKEN = re.compile(r'("(?:[^"\\]|\\.)*+")(\s*:)?|[][{}\n]|[^\s,\]}]+')
_TOML_TOKEN = re.compile(
    r'"""(?:[^\\]|\\.)*?"{3,5}|"(?:[^"\\]|\\.)*+"' r"|'''.*?'{3,5}|'[^']*'|#[^\n]*|[][{}\n]", re.DOTALL
)


def parse_json(text: str) -> tuple[Any, Lines]:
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
    try:
        return tomllib.loads(text), _toml_lines(text)
    except ValueError as error:
        raise _toml_fault(text, str(error)) from None
    except RecursionError:
        raise Unreadable("is nested too deeply") from None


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
        return Unreadable(f"line {line}, column {column}: is not TOML: {cause}")
    return Unreadable(f"is not TOML: {message}", len(text.rstrip().split("\n")) if cause else None)


def _json_lines(text: str) -> Lines:
    """Of valid JSON. Also refuses a repeated key, of which the parser keeps the last value in silence."""
    lines: Lines = {}
    line = 1
    path: list[int | str] = []
    for token in _JSON_TOKEN.finditer(text):
        if token[2]:
            path[-1] = key = json.loads(token[1])
            if tuple(path) in lines:
                raise Unreadable(f"the key {key[:64]!r} appears twice in one object; remove one", line)
            lines[tuple(path)] = line
        elif token[0] in ("]", "}"):
            path.pop()
        elif token[0] != "\n":
            if path and isinstance(path[-1], int):
                path[-1] += 1
            lines.setdefault(tuple(path), line)
            if token[0] in ("[", "{"):
                path.append(-1 if token[0] == "[" else "")
            if len(path) > MAX_DEPTH:
                raise Unreadable("is nested too deeply", line)
        line += token[0].count("\n")
    return lines


def _toml_lines(text: str) -> Lines:
    """Of valid TOML. Each statement is parsed again, alone under its table's header, to see what it sets."""
    lines: Lines = {}
    text += "\n"
    header, start, depth, line = "", 0, 0, 1
    for token in _TOML_TOKEN.finditer(text):
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        if token[0] == "\n" and not depth:
            statement, start = text[start : token.end()], token.end()
            is_header = statement.lstrip().startswith("[")
            header = statement if is_header else header
            for location in _locations(tomllib.loads(header if is_header else header + statement)):
                lines.setdefault(location, line)
            line += statement.count("\n")
    return lines


def _locations(table: dict[str, Any], path: Location = ()) -> Iterator[Location]:
    for name, value in table.items():
        yield (*path, name)
        if isinstance(value, dict):
            yield from _locations(value, (*path, name))
