"""YAML, read so that the field decides what a value is.

A YAML loader guesses from the spelling: `off` becomes false, `+4917012345` a number and `1:30` ninety. Here the text
is parsed into a tree of strings, and the model's JSON Schema says which of them stand for something else.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import yaml

from capbroker.text import Unreadable, line_at
from capbroker_cli.files.syntax import MAX_DEPTH, NO_BREAK_SPACE, Lines, Location
from capbroker_schemas.errors import Code

Schema = dict[str, Any]

# Far above any real input. An alias counts for all that it stands for, as a few can stand for billions.
_MAX_VALUES = 200_000

# Unlike the parser in Python, libyaml takes a tab between tokens, as YAML allows.
_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_TEXT_TAGS = ("!", "tag:yaml.org,2002:str")
# What YAML forbids, and what only some of its versions take for a line break.
_UNSEEN = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff]")
_NULLS = ("", "~", "null", "Null", "NULL")
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_INTEGER = re.compile(r"[-+]?[0-9]{1,100}")
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")


@dataclass
class _Node:
    line: int
    value: "str | list[_Node] | dict[str, _Node]"
    # Written without quotes, so that it may stand for a number, a boolean or null.
    is_plain: bool = False
    # A comment such as `#7` follows, which may have been meant as part of it.
    is_cut: bool = False


def parse_yaml(text: str, schema: Schema) -> tuple[Any, Lines]:
    """Where the schema says nothing of a value, it stays text."""
    if found := _UNSEEN.search(text):
        raise Unreadable(
            f"holds the invisible character U+{ord(found[0]):04X}; remove it", line_at(text, found.start())
        )
    rows = [row.rstrip() for row in text.split("\n")]
    for line, row in enumerate(rows, 1):
        if re.match(r"[ -]*(\w+:)?\xa0", row):
            raise Unreadable(NO_BREAK_SPACE, line)
    try:
        root = _Tree(rows).only_document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_fault(error, rows) from None
    values = _Values(schema)
    return values.of(root, [schema], ()), values.lines


def _syntax_fault(error: yaml.MarkedYAMLError, rows: list[str]) -> Unreadable:
    assert error.problem_mark is not None
    index = min(error.problem_mark.line, len(rows) - 1)
    if re.match(r"[ -]*\t", rows[index]):
        return Unreadable("is indented with a tab; YAML takes only spaces", index + 1)
    cause = f"is not YAML: {error.problem}"
    if found := rows[index][error.problem_mark.column :][:1]:
        cause += f" (found {found!r})"
    if error.context_mark and error.context_mark.line < index:
        cause += f", {error.context} from line {error.context_mark.line + 1}"
    return Unreadable(cause, index + 1)


class _Tree:
    """Builds nodes from the parser's events. PyYAML's own composer has no bound on depth."""

    def __init__(self, rows: list[str]) -> None:
        self._rows = rows
        self._events: Iterator[Any] = yaml.parse("\n".join(rows), _PARSER)
        self._anchors: dict[str, _Node] = {}
        self._count = 0

    def only_document(self) -> _Node:
        root = None
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                node = self._node(next(self._events), 0)
                if node.is_plain and not node.value:
                    continue  # A stray `---` holds nothing.
                if root:
                    raise Unreadable("a second document begins; keep one in each file", node.line)
                root = node
        if root is None:
            raise Unreadable("it is empty")
        return root

    def _node(self, event: Any, depth: int) -> _Node:
        line = event.start_mark.line + 1
        self._count += 1
        _check_bounds(depth, self._count, line)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise Unreadable(f"*{event.anchor} names no anchor that ends before it; if it is text, quote it", line)
            return self._anchors[event.anchor]
        if event.tag and not (event.tag in _TEXT_TAGS and isinstance(event, yaml.ScalarEvent)):
            raise Unreadable(f"the tag {event.tag[:64]!r} is not read; remove it, or if it is text, quote it", line)
        if isinstance(event, yaml.ScalarEvent):
            node = self._scalar(event, line)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = _Node(line, list(self._children(depth)))
        else:
            node = _Node(line, self._mapping(self._children(depth)))
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _children(self, depth: int) -> Iterator[_Node]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield self._node(event, depth + 1)

    def _scalar(self, event: Any, line: int) -> _Node:
        if event.style or event.tag:
            return _Node(line, event.value)
        if not event.value:
            return _Node(line, "", is_plain=True)
        end = event.end_mark
        if " " in event.value and end.line >= line:  # YAML would join the lines, and swallow a mistyped field.
            raise Unreadable(f"the value runs on into line {end.line + 1}; mend the indentation, or quote it", line)
        if event.value[0] in "\u201c\u201d\u201e\u2018\u2019\u201a":
            raise Unreadable('the value is in typographic quotes; use " in their place', line)
        is_cut = re.compile(r"[ \t]+#[0-9]").match(self._rows[end.line], end.column) is not None
        return _Node(line, event.value, is_plain=True, is_cut=is_cut)

    def _mapping(self, children: Iterator[_Node]) -> dict[str, _Node]:
        own: dict[str, _Node] = {}
        for key in children:
            if not isinstance(key.value, str):
                raise Unreadable("a key must be text", key.line)
            if key.value in own:
                raise Unreadable(f"the key {key.value[:64]!r} appears twice in one object; remove one", key.line)
            value = next(children)
            own[key.value] = _Node(key.line, value.value, value.is_plain, value.is_cut)
        if merge := own.pop("<<", None):
            for source in merge.value if isinstance(merge.value, list) else [merge]:
                if not isinstance(source.value, dict):
                    raise Unreadable("<< takes an object, or a list of them", merge.line)
                self._count += len(source.value)
                _check_bounds(0, self._count, merge.line)
                for name, value in source.value.items():
                    own.setdefault(name, value)
        return own


class _Values:
    """Turns nodes into plain data. A node is matched with all the schemas that it could have to meet."""

    def __init__(self, root: Schema) -> None:
        self._definitions = root.get("$defs", {})
        self.lines: Lines = {}

    def of(self, node: _Node, schemas: list[Any], path: Location) -> Any:
        self.lines[path] = node.line
        _check_bounds(len(path), len(self.lines), node.line)
        options = [option for schema in schemas for option in self._options(schema)]
        if isinstance(node.value, list):
            return [
                self.of(item, [_item(option, index) for option in options], (*path, index))
                for index, item in enumerate(node.value)
            ]
        if isinstance(node.value, dict):
            return {
                name: self.of(value, [each for option in options for each in _field(option, name)], (*path, name))
                for name, value in node.value.items()
            }
        return _meaning(node, node.value, {option.get("type") for option in options}) if node.is_plain else node.value

    def _options(self, schema: Any) -> Iterator[Schema]:
        if not isinstance(schema, dict):
            return
        if "$ref" in schema:
            yield from self._options(self._definitions[schema["$ref"].rpartition("/")[2]])
        for each in schema.get("anyOf", []) + schema.get("oneOf", []):
            yield from self._options(each)
        yield schema


def _item(schema: Schema, index: int) -> Any:
    first = schema.get("prefixItems", [])
    return first[index] if index < len(first) else schema.get("items")


def _field(schema: Schema, name: str) -> list[Any]:
    if name in schema.get("properties", {}):
        return [schema["properties"][name]]
    return [*schema.get("patternProperties", {}).values(), schema.get("additionalProperties")]


def _meaning(node: _Node, text: str, types: set[str | None]) -> str | float | bool | None:
    """What fits none of the types stays text, for the model to refuse."""
    if text in _NULLS:
        if text and "string" in types and "null" not in types:
            raise Unreadable(f"{text} means no value; if it is a name, quote it", node.line)
        return None
    if "boolean" in types and text.lower() in _BOOLEANS:
        return _BOOLEANS[text.lower()]
    if types & {"integer", "number"}:
        if re.fullmatch(r"[-+]?0[0-9]+", text):
            raise Unreadable(f"{text[:64]} may be octal or decimal; write it without a leading zero", node.line)
        if _NUMBER.fullmatch(text):
            return int(text) if _INTEGER.fullmatch(text) else float(text)
        if "string" not in types and re.fullmatch(r"[0-9]+(:[0-9]+)+", text):
            raise Unreadable(f"{text[:64]} is not a number; write a duration in seconds, such as 90", node.line)
    if node.is_cut and "string" in types:
        raise Unreadable("'#' begins a comment here; quote the whole value, or put a space after the '#'", node.line)
    return text


def _check_bounds(depth: int, count: int, line: int) -> None:
    if depth > MAX_DEPTH:
        raise Unreadable("is nested too deeply", line)
    if count > _MAX_VALUES:
        raise Unreadable(f"holds more than {_MAX_VALUES} values, with its aliases spelt out", line, Code.TOO_LARGE)
