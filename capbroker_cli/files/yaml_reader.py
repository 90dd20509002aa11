"""YAML, read so that the field decides what a value is.

A YAML loader guesses from the spelling: `off` becomes false, `+4917012345` a number and `1:30` ninety. Here the text
is parsed into a tree of strings, and the model's JSON Schema says which of them stand for something else.
"""

import re
from collections.abc import Iterator
from typing import Any

from capbroker.text import Unreadable
from capbroker_cli.files import bounds
from capbroker_cli.files.syntax import Lines
from capbroker_cli.files.yaml_tree import Node, read_tree
from capbroker_schemas.sizes import Location

Schema = dict[str, Any]

_NULLS = ("", "~", "null", "Null", "NULL")
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_INTEGER = re.compile(r"[-+]?[0-9]{1,100}")
_NUMBER = re.compile(r"[-+]?([0-9]++(\.[0-9]*+)?|\.[0-9]++)([eE][-+]?[0-9]++)?")


def parse_yaml(text: str, schema: Schema) -> tuple[Any, Lines]:
    """Where the schema says nothing of a value, it stays text."""
    values = _Values(schema)
    return values.of(read_tree(text), [schema], ()), values.lines


class _Values:
    """Turns nodes into plain data. A node is matched with all the schemas that it could have to meet."""

    def __init__(self, root: Schema) -> None:
        self._definitions = root.get("$defs", {})
        self.lines: Lines = {}

    def of(self, node: Node, schemas: list[Any], path: Location) -> Any:
        self.lines[path] = node.line
        bounds.check_depth(len(path), node.line)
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


def _meaning(node: Node, text: str, types: set[str | None]) -> str | float | bool | None:
    """What fits none of the types stays text, for the model to refuse."""
    if text in _NULLS:
        if text and "string" in types and "null" not in types:
            raise Unreadable(f"{text} means no value; if it is a name, quote it", node.line)
        return None
    if "boolean" in types and text.lower() in _BOOLEANS:
        return _BOOLEANS[text.lower()]
    if types & {"integer", "number"}:
        if re.fullmatch(r"[-+]?0[0-9]++", text):
            raise Unreadable(f"{text[:64]} may be octal or decimal; write it without a leading zero", node.line)
        if _NUMBER.fullmatch(text):
            return int(text) if _INTEGER.fullmatch(text) else float(text)
        if "string" not in types and re.fullmatch(r"[0-9]++(?::[0-9]++)++", text):
            raise Unreadable(f"{text[:64]} is not a number; write a duration in seconds, such as 90", node.line)
    if node.is_cut and "string" in types:
        raise Unreadable("'#' begins a comment here; quote the whole value, or put a space after the '#'", node.line)
    return text
