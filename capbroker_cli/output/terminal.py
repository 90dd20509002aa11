"""Writing to a terminal. Much of the text comes from other programs, so none of it may act as markup or an escape."""

import io
import json
import re
import sys
from typing import NoReturn

from pydantic import BaseModel
from rich.console import Console, RenderableType
from rich.text import Text

from capbroker.printable import printable

# A message gives several faults on one line, and each begins with where it lies: a line of a file, or a field.
_NEXT_FAULT = re.compile(r"; (?=line \d+: |[^\s:;]+: |and \d+ more$)")
_IN_A_FILE = re.compile(r"(.*?:) (line \d+: .*)")


class Screen(Console):
    def __init__(self, *, stderr: bool = False) -> None:
        super().__init__(stderr=stderr, markup=False, emoji=False, highlight=False)
        if isinstance(self.file, io.TextIOWrapper):
            self.file.reconfigure(errors="backslashreplace")

    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # Rich would exit with 1, which here means a refusal.


def show(view: RenderableType) -> None:
    screen = Screen()
    if not screen.is_terminal:
        screen.width = 10_000  # In a pipe or a file, a row stays on one line.
    screen.print(view, soft_wrap=isinstance(view, Text))


def show_json(model: BaseModel) -> None:
    """One line of ASCII, which is safe in any terminal and any encoding."""
    print(json.dumps(model.model_dump(mode="json")), flush=True)


def plain(value: object, style: str = "") -> Text:
    return Text(printable(str(value)), style, overflow="fold")


def faults(message: str) -> list[str]:
    """The lines that show a message. Several faults get a line each, under the name of their file."""
    first, *others = _NEXT_FAULT.split(printable(message))
    if others and (in_a_file := _IN_A_FILE.fullmatch(first)):
        return [*in_a_file.groups(), *others]
    return [first, *others]


def fail(message: str) -> NoReturn:
    print("capbroker:", "\n  ".join(faults(message)), file=sys.stderr)
    raise SystemExit(1)
