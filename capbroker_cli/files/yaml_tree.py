"""YAML as a tree of strings, each with its line. What libyaml would read against the specification is refused."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import yaml

from capbroker.text import Unreadable, line_at
from capbroker_cli.files import bounds
from capbroker_cli.files.syntax import NO_BREAK_SPACE

# Unlike the parser in Python, libyaml takes a tab between tokens, as YAML allows.
_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_TEXT_TAGS = ("!", "tag:yaml.org,2002:str")
# What YAML forbids, and what only some of its versions take for a line break.
_UNSEEN = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff]")
_NO_BREAK_INDENT = re.compile(r"^[ -]*+(?:\w++:)?\xa0", re.MULTILINE)
_VERSION = re.compile(r"(?:\s++|#.*+)*+(?:%YAML )?")
_NUMBERED_COMMENT = re.compile(r"[ \t]++#[0-9]")
_TIGHT_COMMENT = re.compile(r"(?<=\S)(?:[ \t]*+,)?#")
_TIGHT_HEADER = re.compile(r"[|>][-+0-9]{0,2}#")
_ODD_ANCHOR = re.compile(r"(?:!\S*+\s++)?&[\w-]++[^\s,\]}]")
_NO_SPACE = "a comment needs a space before its '#'"
_END_BLANKS = "ends in blanks, which would be part of the text; remove them"


@dataclass(slots=True)
class Node:
    line: int
    value: "str | list[Node] | dict[str, Node]"
    # Written without quotes, so that it may stand for a number, a boolean or null.
    is_plain: bool = False
    # A comment such as `#7` follows, which may have been meant as part of it.
    is_cut: bool = False


def read_tree(text: str) -> Node:
    if found := _UNSEEN.search(text):
        cause = f"holds the invisible character U+{ord(found[0]):04X}; remove it"
        raise Unreadable(cause, line_at(text, found.start()))
    typed = text.split("\n")
    # Editors leave blanks at the ends of lines, and libyaml stumbles over some of them.
    rows = [row.rstrip() for row in typed]
    text = "\n".join(rows)
    if found := _NO_BREAK_INDENT.search(text):
        raise Unreadable(NO_BREAK_SPACE, line_at(text, found.start()))
    version = _VERSION.match(text)
    if version and (directive := f"\n{text}".find("\n%", version.end())) >= 0:
        raise Unreadable("a directive is not read; remove it, or if it is text, indent it", line_at(text, directive))
    try:
        return _Tree(yaml.parse(text, _PARSER), rows, typed).only_document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_fault(error, rows) from None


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

    def __init__(self, events: Iterator[Any], rows: list[str], typed: list[str]) -> None:
        """`typed` are the rows with the blanks at their ends."""
        self._events = map(self._with_no_tight_comment, events)
        self._rows = rows
        self._typed = typed
        # Each with the values and characters that it stands for, as a few aliases can stand for billions.
        self._anchors: dict[str, tuple[Node, int, int]] = {}
        self._values = self._chars = 0

    def only_document(self) -> Node:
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

    def _node(self, event: Any, depth: int, in_block: bool = False) -> Node:
        """`in_block` is for what lies directly in a collection that is held together by its indentation."""
        line, values, chars = event.start_mark.line + 1, self._values, self._chars
        bounds.check_depth(depth, line)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                cause = f"*{event.anchor:.64} names no anchor that ends before it; if it is text, quote it"
                raise Unreadable(cause, line)
            node, values, chars = self._anchors[event.anchor]
            self._count(values, chars, line)
            return node
        if event.tag and not (event.tag in _TEXT_TAGS and isinstance(event, yaml.ScalarEvent)):
            raise Unreadable(f"the tag {event.tag[:64]!r} is not read; remove it, or if it is text, quote it", line)
        if event.anchor and _ODD_ANCHOR.match(self._rows[line - 1], event.start_mark.column):
            raise Unreadable("an anchor's name may hold only letters, digits, '_' and '-'", line)
        if isinstance(event, yaml.ScalarEvent):
            self._count(1, len(event.value), line)
            node = self._scalar(event, line, in_block)
        else:
            self._count(1, 0, line)
            children = self._children(event, depth, in_block)
            node = Node(line, list(children) if isinstance(event, yaml.SequenceStartEvent) else self._mapping(children))
        if event.anchor:
            self._anchors[event.anchor] = node, self._values - values, self._chars - chars
        return node

    def _count(self, values: int, chars: int, line: int) -> None:
        self._values += values
        self._chars += chars
        bounds.check_count(self._values, bounds.MAX_YAML_VALUES, "keys and values, with its aliases spelt out", line)
        bounds.check_count(self._chars, bounds.MAX_YAML_CHARS, "characters, with its aliases spelt out", line)

    def _children(self, start: Any, depth: int, in_block: bool) -> Iterator[Node]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield self._node(event, depth + 1, in_block=not start.flow_style)
        if start.flow_style and in_block:
            self._require_indented(start.end_mark, event.end_mark)

    def _scalar(self, event: Any, line: int, in_block: bool) -> Node:
        start, end = event.start_mark, event.end_mark
        if start.column and self._rows[start.line][start.column - 1 : start.column] == "?" and event.value:
            raise Unreadable("a value begins with '?'; quote it", line)
        if event.style in ("|", ">"):
            self._check_block_text(start, end)
        elif end.line > start.line:
            self._check_folded_text(start, end, in_block)
        if event.style or event.tag:
            return Node(line, event.value)
        if not event.value:
            return Node(line, "", is_plain=True)
        if event.value == "-":
            raise Unreadable("a lone '-' is no value; quote it", line)
        if " " in event.value and end.line >= line:  # YAML would join the lines, and swallow a mistyped field.
            raise Unreadable(f"the value runs on into line {end.line + 1}; mend the indentation, or quote it", line)
        if event.value[0] in "\u201c\u201d\u201e\u2018\u2019\u201a":
            raise Unreadable('the value is in typographic quotes; use " in their place', line)
        is_cut = _NUMBERED_COMMENT.match(self._rows[end.line], end.column) is not None
        return Node(line, event.value, is_plain=True, is_cut=is_cut)

    def _mapping(self, children: Iterator[Node]) -> dict[str, Node]:
        own: dict[str, Node] = {}
        for key in children:
            if not isinstance(key.value, str):
                raise Unreadable("a key must be text", key.line)
            if key.value in own:
                raise Unreadable(f"the key {key.value[:64]!r} appears twice in one object; remove one", key.line)
            bounds.check_key(key.value, key.line)
            value = next(children)
            own[key.value] = Node(key.line, value.value, value.is_plain, value.is_cut)
        if merge := own.pop("<<", None):
            for source in merge.value if isinstance(merge.value, list) else [merge]:
                if not isinstance(source.value, dict):
                    raise Unreadable("<< takes an object, or a list of them", merge.line)
                for name, value in source.value.items():
                    own.setdefault(name, value)
        return own

    def _with_no_tight_comment(self, event: Any) -> Any:
        end = event.end_mark
        if end.line < len(self._rows) and _TIGHT_COMMENT.match(self._rows[end.line], end.column):
            raise Unreadable(_NO_SPACE, end.line + 1)
        return event

    def _check_block_text(self, start: Any, end: Any) -> None:
        """After `|` or `>`, the blanks at a line's end would be part of the text."""
        if _TIGHT_HEADER.search(self._rows[start.line], start.column):
            raise Unreadable(_NO_SPACE, start.line + 1)
        indices = range(
            start.line + 1,
            min(end.line + bool(end.column or not any(self._rows[end.line : end.line + 1])), len(self._rows)),
        )
        first = next(filter(None, (self._rows[index] for index in indices)), "")
        indent = " " * (len(first) - len(first.lstrip(" ")))
        for index in indices:
            if self._typed[index] != self._rows[index] and not indent.startswith(self._typed[index]):
                raise Unreadable(_END_BLANKS, index + 1)

    def _check_folded_text(self, start: Any, end: Any, in_block: bool) -> None:
        for index in range(start.line, min(end.line, len(self._rows))):
            if self._rows[index].endswith("\\") and self._typed[index] != self._rows[index]:
                raise Unreadable(_END_BLANKS, index + 1)
        if in_block:
            self._require_indented(start, end)

    def _require_indented(self, start: Any, end: Any) -> None:
        """A closing bracket may stand at the margin, since so many write it there."""
        for line, row in enumerate(self._rows[start.line + 1 : end.line + 1], start.line + 2):
            if row and row[0] not in " #]}":
                raise Unreadable(f"goes on with the value from line {start.line + 1}; indent it with spaces", line)
